"""The threads that refresh entries and categories which are past their soft timeout."""

import threading
from collections import deque
from collections.abc import Callable, Hashable

from django.db import connections

from autocache_refs.support import forks
from autocache_refs.support.logs import logger, warn

THREADS = 2
MAX_PENDING = 1000
# Between the starts of two refreshes of one copy, so that a failing source is not asked on every read.
PAUSE_SECONDS = 30


class Background:
    """Not an executor, whose threads would keep a process from exiting until every download had ended."""

    def __init__(self) -> None:
        self._forget_threads()
        forks.watch(self)

    def _forget_threads(self) -> None:
        self.changed = threading.Condition()
        self.threads = 0
        self._queue: deque[tuple[Hashable, Callable[[], object]]] = deque()
        self._pending: set[Hashable] = set()

    def submit(self, key: Hashable, refresh: Callable[[], object]) -> None:
        """Does nothing while a refresh with this key waits or runs, or too many do."""
        with self.changed:
            if key in self._pending or len(self._pending) >= MAX_PENDING:
                return
            if self.threads < THREADS:
                try:
                    threading.Thread(target=self._work, name="autocache-refresh", daemon=True).start()
                except RuntimeError as error:  # the reader has a valid copy, and must still get it
                    warn("%s could not be started: %s", "A background refresh", error)
                    return
                self.threads += 1
            self._pending.add(key)
            self._queue.append((key, refresh))

    def pending(self) -> list[Hashable]:
        """The keys of the refreshes that wait or run."""
        with self.changed:
            return list(self._pending)

    def abandon(self, seconds: float) -> None:
        """Forget the refreshes that wait, and give those that have begun so long to end."""
        with self.changed:
            self._pending.difference_update(key for key, _ in self._queue)
            self._queue.clear()
            self.changed.wait_for(lambda: not self.threads, seconds)

    def _work(self) -> None:
        done: Hashable = None
        while True:
            with self.changed:
                self._pending.discard(done)
                if not self._queue:
                    self.threads -= 1
                    self.changed.notify_all()
                    return
                done, refresh = self._queue.popleft()
            try:
                try:
                    refresh()
                finally:
                    connections.close_all()
            except BaseException:  # a thread that ended here would never be replaced
                logger.exception("Something cached could not be refreshed in the background.")


background = Background()
