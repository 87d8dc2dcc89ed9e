"""The worker processes: starting them, signalling them, and replacing the dead."""

import ctypes
import mmap
import os
import signal
import traceback
from time import monotonic

from torture.probe import Board
from torture.waiting import RunFailed, wait_for
from torture.workers import Job, work

INTERRUPTS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Worker:
    """Forked, because starting Django afresh would take longer than the time between two kills."""

    def __init__(self, job: Job, role: str, number: int) -> None:
        self.role = role
        self.status: int | None = None
        self.board = Board.from_buffer(mmap.mmap(-1, ctypes.sizeof(Board)))
        self.pid = os.fork()
        if self.pid == 0:
            # Interrupts stay blocked here, and _exit skips the clean-up: both are the parent's business.
            try:
                work(job, role, number, self.board)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)

    def has_ended(self) -> bool:
        if self.status is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.status = os.waitstatus_to_exitcode(status) if pid else None
        return self.status is not None

    def send(self, number: signal.Signals) -> None:
        if self.status is None:  # once it has been waited for, its id may be another's
            os.kill(self.pid, number)

    def freeze(self) -> None:
        self.send(signal.SIGSTOP)
        events = os.WSTOPPED | os.WEXITED | os.WNOHANG | os.WNOWAIT
        if not wait_for(lambda: self.has_ended() or os.waitid(os.P_PID, self.pid, events), 20, 0.001):
            raise RunFailed(f"A {self.role} did not stop.")


class Crew:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.everyone: list[Worker] = []
        self.active: list[Worker] = []
        self.deaths: dict[int, float] = {}

    @property
    def reads(self) -> int:
        return sum(worker.board.reads for worker in self.everyone)

    def having(self, role: str) -> list[Worker]:
        """The oldest first."""
        return [worker for worker in self.active if worker.role == role]

    def start(self, role: str) -> None:
        # An interrupt between the fork and the list would leave a process that nobody ends.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTS)
        try:
            self.everyone.append(Worker(self.job, role, len(self.everyone) + 1))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        self.active.append(self.everyone[-1])

    def wait_for_lease(self) -> None:
        """Every fault must leave a follower that recovers by itself."""
        since = monotonic()
        for follower in self.having("follower"):
            if not wait_for(lambda board=follower.board: board.leased_at > since - 0.5, 60):
                raise RunFailed("The follower did not get its lease.")

    def replace_dead(self) -> None:
        for worker in [worker for worker in self.active if worker.has_ended()]:
            self._bury(worker, expected=-signal.SIGKILL)
            self.start(worker.role)

    def _bury(self, worker: Worker, expected: int) -> None:
        if worker.status != expected:
            raise RunFailed(f"A {worker.role} ended with status {worker.status}.")
        if not wait_for(lambda: not self.job.database.is_serving(worker.pid), 30):
            raise RunFailed("The database is still serving a dead writer.")
        self.deaths[worker.pid] = monotonic()
        self.active.remove(worker)

    def finish(self) -> None:
        self.replace_dead()
        for worker in self.active:
            worker.board.stop = True
        for worker in list(self.active):
            wait_for(worker.has_ended, 60)
            self._bury(worker, expected=0)

    def kill_all(self) -> None:
        for worker in self.everyone:
            worker.send(signal.SIGKILL)
        wait_for(lambda: all(worker.has_ended() for worker in self.everyone), 20)
