"""A worker's side of the nemesis: it logs how far each write got, and dies at the agreed point."""

import ctypes
import os
import signal
from enum import IntEnum
from random import Random
from time import monotonic, sleep

from torture.database import Database
from torture.history import Log, Write


class Trap(IntEnum):
    NONE = 0
    BEFORE_COMMIT = 1
    AFTER_COMMIT = 2
    AFTER_RECORDED_COMMIT = 3
    MID_FILL = 4


class Board(ctypes.Structure):
    """Memory that one worker shares with the nemesis."""

    _fields_ = (
        ("reads", ctypes.c_int64),
        ("stop", ctypes.c_bool),
        ("trap", ctypes.c_int),
        ("armed_at", ctypes.c_double),
        ("writing_since", ctypes.c_double),  # 0 between writes
        ("unprotected", ctypes.c_bool),  # the write under way has failed to place its hold
        ("leased_at", ctypes.c_double),  # when a follower last renewed its lease
    )


class Probe:
    """The cache under test calls this at each step of a write or a fill."""

    def __init__(self, board: Board, log: Log, database: Database, random: Random) -> None:
        self.board, self.log, self.database, self.random = board, log, database, random
        self.write: Write | None = None

    def begin(self, write: Write) -> None:
        self.write = write
        self.note()
        self.board.writing_since = write.start

    def note(self, **progress: object) -> None:
        vars(self.write).update(progress)
        self.log.add(vars(self.write))

    def end(self) -> None:
        self.note(returned=monotonic())
        self.write, self.board.writing_since, self.board.unprotected = None, 0, False

    def held(self, held: bool, recorded: bool) -> None:
        self.board.unprotected = not held
        # save() may deliver an UPDATE that matched nothing before it delivers its INSERT.
        self.note(held=held, recorded=recorded, settled=None, delivered=False)
        if self._is_armed(Trap.BEFORE_COMMIT):
            _die()
        self._dawdle(0.15)

    def settled(self) -> None:
        write = self.write
        assert write is not None
        self.note(settled=monotonic())
        due = (write.held and self._is_armed(Trap.AFTER_COMMIT)) or (
            write.recorded and self._is_armed(Trap.AFTER_RECORDED_COMMIT)
        )
        if due and self.database.has_committed(write.id):
            _die()
        self._dawdle(0.15)

    def filling(self) -> None:
        """The database has been read, and the entry is yet to be stored."""
        if self.board.trap == Trap.MID_FILL:
            _die()
        self._dawdle(0.01)

    def _is_armed(self, trap: Trap) -> bool:
        # A write that began earlier may have lost its hold to the fault before this one.
        return bool(self.board.trap == trap and self.board.armed_at < self.board.writing_since)

    def _dawdle(self, chance: float) -> None:
        """Widen a window that is otherwise too short for other processes to land in."""
        if self.random.random() < chance:
            sleep(self.random.uniform(0.002, 0.04))


def _die() -> None:
    os.kill(os.getpid(), signal.SIGKILL)
