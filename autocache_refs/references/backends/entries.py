"""Categories kept in this process: when an entry is valid, and how it is filled."""

import os
import random
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from autocache_refs.references.errors import SourceError
from autocache_refs.references.records import Snapshot
from autocache_refs.support import forks
from autocache_refs.support import validators as v
from autocache_refs.support.background import PAUSE_SECONDS, background
from autocache_refs.support.flights import Flights
from autocache_refs.support.logs import warn

Signature = tuple[object, ...] | None
Load = Callable[[], Snapshot | None]

JITTER = 0.025
COUNTS = ("hits", "stale_hits", "last_good_hits", "fetches", "refreshes", "errors")


def jitter() -> float:
    """The share of its timeouts that one entry gets, so that entries filled together do not end together."""
    return 1 - JITTER * random.random()


class Timeouts:
    """How long an entry may be served."""

    def __init__(self, ttl: Any, soft_timeout: Any, serve_last_good: Any) -> None:
        self.set_ttl(ttl)
        self.soft: float | None = v.clean("soft_timeout", soft_timeout, v.optional(v.positive(v.seconds)))
        if self.soft is not None and self.ttl is not None and self.soft >= self.ttl:
            cause = f"soft_timeout ({self.soft}) must be less than cache_ttl_seconds ({self.ttl})."
            raise ImproperlyConfigured(cause)
        self.serve_last_good = v.clean(
            "serve_last_good", serve_last_good, v.instance_of(bool, "True or False")
        )

    def set_ttl(self, seconds: Any) -> None:
        self.ttl: float | None = v.clean("cache_ttl_seconds", seconds, v.optional(v.seconds))

    def expired(self, age: float, share: float) -> bool:
        return self.ttl is not None and age >= self.ttl * share

    def due(self, age: float, share: float) -> bool:
        return self.soft is not None and age >= self.soft * share


@dataclass(eq=False)
class Entry:
    snapshot: Snapshot
    signature: Signature
    stored_at: float
    text: str | None = None
    stale: bool = False
    expired: bool = False
    share: float = field(default_factory=jitter)
    next_refresh: float = -inf


class LocalEntries:
    def __init__(
        self,
        timeouts: Timeouts,
        path_of: Callable[[str], Path | None],
        approves: Callable[[str], bool] = lambda category: True,
    ) -> None:
        self._timeouts, self._path_of, self._approves = timeouts, path_of, approves
        self.entries: dict[str, Entry] = {}
        self.counts: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._fills: Flights[Snapshot | None] = Flights()
        # A fill may store its result only while its ticket is here. Whatever outdates it takes the ticket.
        self._tickets: dict[str, object] = {}
        forks.watch(self)

    def _forget_threads(self) -> None:
        self._lock = threading.Lock()
        for entry in self.entries.values():
            entry.next_refresh = -inf

    def valid(self, category: str) -> Entry | None:
        entry = self.entries.get(category)
        if (
            entry is None
            or entry.expired
            or self._timeouts.expired(monotonic() - entry.stored_at, entry.share)
        ):
            return None
        return entry if self._intact(category, entry) else None

    def _intact(self, category: str, entry: Entry) -> bool:
        """Whether nothing but its age speaks against an entry."""
        return not entry.stale and entry.signature == self._signature(category) and self._approves(category)

    def store(self, category: str, snapshot: Snapshot | None, text: str | None = None) -> None:
        signature = self._signature(category)
        with self._lock:
            self._tickets.pop(category, None)
            self._put(category, snapshot, signature, text)

    def invalidate(self, category: str) -> None:
        with self._lock:
            self._tickets.pop(category, None)
            if entry := self.entries.get(category):
                entry.stale = True

    def expire(self, category: str) -> None:
        """Send the next read to the source, but leave the entry to be the last good one."""
        with self._lock:
            self._tickets.pop(category, None)
            if entry := self.entries.get(category):
                entry.expired = True

    def fetch(self, category: str, load: Load, force: bool) -> Snapshot | None:
        """Nothing is stored when the source fails, so the next call tries again."""
        if force:
            self.invalidate(category)
        elif entry := self.valid(category):
            self.counts["hits"] += 1
            if self._timeouts.due(monotonic() - entry.stored_at, entry.share):
                self.counts["stale_hits"] += 1
                self._start_refresh(category, entry, load)
            return entry.snapshot
        # Taken first, so that a file which changes during the read is read again.
        signature = self._signature(category)
        with self._lock:
            ticket = self._tickets.setdefault(category, object())
        return self._fills.share((ticket, signature), lambda: self._fill(category, load, ticket, signature))

    def _fill(self, category: str, load: Load, ticket: object, signature: Signature) -> Snapshot | None:
        try:
            if entry := self.valid(category):  # another thread finished just after this one missed
                return entry.snapshot
            self.counts["fetches"] += 1
            snapshot = load()
            with self._lock:
                if self._tickets.get(category) is ticket:
                    self._put(category, snapshot, signature)
            return snapshot
        except SourceError as error:
            self.counts["errors"] += 1
            entry = self.entries.get(category)
            # Warnings are limited by subject, and a visitor can make up any number of names.
            warn("Could not read %s: %s", f"the category {category!r}" if entry else "a category", error)
            if not (entry and self._timeouts.serve_last_good and self._intact(category, entry)):
                return None
            self.counts["last_good_hits"] += 1
            return entry.snapshot
        finally:
            with self._lock:
                if self._tickets.get(category) is ticket:
                    del self._tickets[category]

    def _start_refresh(self, category: str, entry: Entry, load: Load) -> None:
        if monotonic() >= entry.next_refresh:
            background.submit(entry, lambda: self._refresh(category, entry, load))

    def _refresh(self, category: str, entry: Entry, load: Load) -> None:
        """Never shared: a reader who joined it holding a lock that `load` takes would wait for ever."""
        signature = self._signature(category)
        if self.valid(category) is not entry or monotonic() < entry.next_refresh:
            return
        entry.next_refresh = monotonic() + PAUSE_SECONDS
        self.counts["fetches"] += 1
        try:
            snapshot = load()
        except SourceError as error:
            self.counts["errors"] += 1
            warn("Could not refresh the category %r: %s", category, error)
            return
        with self._lock:
            if self.entries.get(category) is entry and not (entry.stale or entry.expired):
                self._put(category, snapshot, signature)
                self.counts["refreshes"] += 1

    def _put(
        self, category: str, snapshot: Snapshot | None, signature: Signature, text: str | None = None
    ) -> None:
        if snapshot is None:
            self.entries.pop(category, None)
        else:
            self.entries[category] = Entry(snapshot, signature, monotonic(), text)

    def _signature(self, category: str) -> Signature:
        path = self._path_of(category)
        try:
            found = None if path is None else os.stat(path)
        except OSError:
            return None
        return found and (found.st_mtime_ns, found.st_size, found.st_ino)
