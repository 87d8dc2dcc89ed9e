"""One in-process cache of categories: what it holds, and when that stops being valid."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from autocache_refs.logs import warn
from autocache_refs.references.errors import SourceError
from autocache_refs.references.flights import Flights
from autocache_refs.references.records import Snapshot

Signature = tuple[object, ...] | None


@dataclass
class Copy:
    snapshot: Snapshot
    signature: Signature
    stored_at: float
    text: str | None = None
    stale: bool = False


class Shelf:
    def __init__(
        self,
        ttl: Callable[[], float | None],
        path_of: Callable[[str], Path | None],
        approves: Callable[[str], bool] = lambda category: True,
    ) -> None:
        self._ttl, self._path_of, self._approves = ttl, path_of, approves
        self.copies: dict[str, Copy] = {}
        self.hits = self.fetches = self.errors = 0
        self._lock = threading.Lock()
        self._flights: Flights[Snapshot | None] = Flights()
        # A fetch may store its result only while its ticket is here. Whatever outdates it takes the ticket.
        self._tickets: dict[str, object] = {}

    def valid(self, category: str) -> Copy | None:
        copy, ttl = self.copies.get(category), self._ttl()
        if copy is None or copy.stale or (ttl is not None and monotonic() - copy.stored_at >= ttl):
            return None
        return copy if copy.signature == self._signature(category) and self._approves(category) else None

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

    def fetch(self, category: str, load: Callable[[], Snapshot | None], force: bool) -> Snapshot | None:
        """When the source fails, this gives the last good copy, and the next call tries again."""
        if force:
            self.invalidate(category)
        elif copy := self.valid(category):
            self.hits += 1
            return copy.snapshot
        # Taken first, so that a file which changes during the read is read again.
        signature = self._signature(category)
        with self._lock:
            ticket = self._tickets.setdefault(category, object())
        return self._flights.share((ticket, signature), lambda: self._load(category, load, ticket, signature))

    def _load(
        self, category: str, load: Callable[[], Snapshot | None], ticket: object, signature: Signature
    ) -> Snapshot | None:
        try:
            if copy := self.valid(category):  # another thread finished just after this one missed
                return copy.snapshot
            self.fetches += 1
            snapshot = load()
            with self._lock:
                if self._tickets.get(category) is ticket:
                    self._put(category, snapshot, signature)
            return snapshot
        except SourceError as error:
            self.errors += 1
            copy = self.copies.get(category)
            # Warnings are limited by subject, and a visitor can make up any number of names.
            warn("Could not read %s: %s", f"the category {category!r}" if copy else "a category", error)
            return copy.snapshot if copy else None
        finally:
            with self._lock:
                if self._tickets.get(category) is ticket:
                    del self._tickets[category]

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
