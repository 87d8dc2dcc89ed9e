"""One in-process cache of categories: what it holds, and when that stops being valid."""

import os
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from time import monotonic

from autocache_refs.references.backends.lifetime import Lifetime, jitter
from autocache_refs.references.errors import SourceError
from autocache_refs.references.records import Snapshot
from autocache_refs.support import forks
from autocache_refs.support.background import PAUSE_SECONDS, background
from autocache_refs.support.flights import Flights
from autocache_refs.support.logs import warn

Signature = tuple[object, ...] | None
Load = Callable[[], Snapshot | None]

COUNTS = ("hits", "stale_hits", "last_good_hits", "fetches", "refreshes", "errors")


@dataclass(eq=False)
class Copy:
    snapshot: Snapshot
    signature: Signature
    stored_at: float
    text: str | None = None
    stale: bool = False
    expired: bool = False
    share: float = field(default_factory=jitter)
    next_refresh: float = -inf


class Shelf:
    def __init__(
        self,
        lifetime: Lifetime,
        path_of: Callable[[str], Path | None],
        approves: Callable[[str], bool] = lambda category: True,
    ) -> None:
        self._lifetime, self._path_of, self._approves = lifetime, path_of, approves
        self.copies: dict[str, Copy] = {}
        self.counts: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._flights: Flights[Snapshot | None] = Flights()
        # A fetch may store its result only while its ticket is here. Whatever outdates it takes the ticket.
        self._tickets: dict[str, object] = {}
        forks.watch(self)

    def _forget_threads(self) -> None:
        self._lock = threading.Lock()
        for copy in self.copies.values():
            copy.next_refresh = -inf

    def valid(self, category: str) -> Copy | None:
        copy = self.copies.get(category)
        if copy is None or copy.expired or self._lifetime.expired(monotonic() - copy.stored_at, copy.share):
            return None
        return copy if self._intact(category, copy) else None

    def _intact(self, category: str, copy: Copy) -> bool:
        """Whether nothing but its age speaks against a copy."""
        return not copy.stale and copy.signature == self._signature(category) and self._approves(category)

    def store(self, category: str, snapshot: Snapshot | None, text: str | None = None) -> None:
        signature = self._signature(category)
        with self._lock:
            self._tickets.pop(category, None)
            self._put(category, snapshot, signature, text)

    def invalidate(self, category: str) -> None:
        with self._lock:
            self._tickets.pop(category, None)
            if copy := self.copies.get(category):
                copy.stale = True

    def expire(self, category: str) -> None:
        """Send the next read to the source, but leave the copy to be the last good one."""
        with self._lock:
            self._tickets.pop(category, None)
            if copy := self.copies.get(category):
                copy.expired = True

    def fetch(self, category: str, load: Load, force: bool) -> Snapshot | None:
        """Nothing is stored when the source fails, so the next call tries again."""
        if force:
            self.invalidate(category)
        elif copy := self.valid(category):
            self.counts["hits"] += 1
            if self._lifetime.due(monotonic() - copy.stored_at, copy.share):
                self.counts["stale_hits"] += 1
                self._start_refresh(category, copy, load)
            return copy.snapshot
        # Taken first, so that a file which changes during the read is read again.
        signature = self._signature(category)
        with self._lock:
            ticket = self._tickets.setdefault(category, object())
        return self._flights.share((ticket, signature), lambda: self._load(category, load, ticket, signature))

    def _load(self, category: str, load: Load, ticket: object, signature: Signature) -> Snapshot | None:
        try:
            if copy := self.valid(category):  # another thread finished just after this one missed
                return copy.snapshot
            self.counts["fetches"] += 1
            snapshot = load()
            with self._lock:
                if self._tickets.get(category) is ticket:
                    self._put(category, snapshot, signature)
            return snapshot
        except SourceError as error:
            self.counts["errors"] += 1
            copy = self.copies.get(category)
            # Warnings are limited by subject, and a visitor can make up any number of names.
            warn("Could not read %s: %s", f"the category {category!r}" if copy else "a category", error)
            if not (copy and self._lifetime.serve_last_good and self._intact(category, copy)):
                return None
            self.counts["last_good_hits"] += 1
            return copy.snapshot
        finally:
            with self._lock:
                if self._tickets.get(category) is ticket:
                    del self._tickets[category]

    def _start_refresh(self, category: str, copy: Copy, load: Load) -> None:
        if monotonic() >= copy.next_refresh:
            background.submit(copy, lambda: self._refresh(category, copy, load))

    def _refresh(self, category: str, copy: Copy, load: Load) -> None:
        """Not a flight: a reader who joined it while holding a lock that `load` takes would wait for ever."""
        signature = self._signature(category)
        if self.valid(category) is not copy or monotonic() < copy.next_refresh:
            return
        copy.next_refresh = monotonic() + PAUSE_SECONDS
        self.counts["fetches"] += 1
        try:
            snapshot = load()
        except SourceError as error:
            self.counts["errors"] += 1
            warn("Could not refresh the category %r: %s", category, error)
            return
        with self._lock:
            if self.copies.get(category) is copy and not (copy.stale or copy.expired):
                self._put(category, snapshot, signature)
                self.counts["refreshes"] += 1

    def _put(
        self, category: str, snapshot: Snapshot | None, signature: Signature, text: str | None = None
    ) -> None:
        if snapshot is None:
            self.copies.pop(category, None)
        else:
            self.copies[category] = Copy(snapshot, signature, monotonic(), text)

    def _signature(self, category: str) -> Signature:
        path = self._path_of(category)
        try:
            found = None if path is None else os.stat(path)
        except OSError:
            return None
        return found and (found.st_mtime_ns, found.st_size, found.st_ino)
