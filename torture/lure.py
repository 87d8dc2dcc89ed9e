"""Bringing a write to the rows that a reader is filling, which chance alone would seldom do."""

import ctypes
import mmap
from random import Random
from time import monotonic, sleep

from torture.models import AUTHORS, BOOKS
from torture.waiting import wait_for

POLL_SECONDS = 0.01
PATIENCE = 0.3


class Lure(ctypes.Structure):
    """Shared by all workers, without a lock: a lost or doubled call only changes which rows are written."""

    _fields_ = (
        ("pk", ctypes.c_int),  # of the book or author that a reader has asked about, or 0
        ("writes", ctypes.c_int64),  # that have answered a call
        ("quiet", ctypes.c_bool),  # Django's writers are to rest
    )

    @classmethod
    def shared(cls) -> "Lure":
        return cls.from_buffer(mmap.mmap(-1, ctypes.sizeof(cls)))

    def call(self, pk: int) -> None:
        """Wait for a write to that row, or to one of its children."""
        before, self.pk = self.writes, pk
        wait_for(lambda: self.writes > before, PATIENCE, 0.001)

    def pause(self, seconds: float) -> int:
        """Between two writes. Returns early with the pk, if a reader calls."""
        until = monotonic() + seconds
        while not (pk := self.pk) and monotonic() < until:
            sleep(POLL_SECONDS)
        self.pk = 0
        return int(pk)


def book_for(pk: int, books_of_author: list[int], random: Random) -> int:
    if pk in AUTHORS and books_of_author and random.random() < 0.8:
        return random.choice(books_of_author)
    return pk if pk in BOOKS else random.choice(BOOKS)
