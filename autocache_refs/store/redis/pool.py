"""The links to one node, within the limits of the backend's own pool.

That pool is not used itself: its checks and bookkeeping would slow every hit, and its
connections have the site's timeouts and retries.
"""

import threading
from contextlib import suppress
from time import monotonic

from autocache_refs.store.base import Crowded
from autocache_refs.store.redis.link import Link

MAX_IDLE = 64


class Pool:
    """Whoever has taken a place must `give_back` a link or `vacate` it."""

    def __init__(self, size: int, read_wait: float, urgent_wait: float) -> None:
        self.size, self.read_wait, self.urgent_wait = size, read_wait, urgent_wait
        self._idle: list[Link] = []
        self._taken = self._waiting = self._urgent = 0
        self._changed = threading.Condition()

    def take(self, urgent: bool) -> Link | None:
        """An idle link, or None for a place in which to open one. Invalidations go ahead of reads."""
        if not self._waiting:
            try:
                return self._idle.pop()
            except IndexError:
                pass
        deadline = monotonic() + (self.urgent_wait if urgent else self.read_wait)
        with self._changed:
            self._waiting += 1
            self._urgent += urgent
            try:
                while True:
                    if urgent or not self._urgent:
                        with suppress(IndexError):
                            return self._idle.pop()
                        if self._taken < self.size:
                            self._taken += 1
                            return None
                    if (left := deadline - monotonic()) <= 0:
                        raise Crowded(f"all {self.size} connections are in use. Raise max_connections.")
                    self._changed.wait(left)
            finally:
                self._waiting -= 1
                self._urgent -= urgent
                if urgent:
                    self._changed.notify_all()

    def give_back(self, link: Link) -> None:
        if len(self._idle) >= MAX_IDLE:
            self.discard(link)
            return
        self._idle.append(link)
        if self._waiting:
            with self._changed:
                self._changed.notify_all()

    def discard(self, link: Link) -> None:
        try:
            link.close()
        finally:
            self.vacate()

    def vacate(self) -> None:
        with self._changed:
            self._taken -= 1
            self._changed.notify_all()

    def close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self.discard(self._idle.pop())
