"""Down the tiers and back. Rows, lists, queries and pages all go this way."""

import time
from collections.abc import Iterator
from contextlib import suppress

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Read
from autocache_refs.entries.tiers import Tiers
from autocache_refs.store.base import Item, Store, StoreError
from autocache_refs.store.entry import Entry

# A reader waits for this many other fillers, one after the other, before it asks the database itself.
MAX_WAITS = 2


def read_through(tiers: Tiers, reads: list[Read], *, waits: int = MAX_WAITS) -> bool:
    """Give each read its entry. Returns whether the cache did its part; if not, the database answered."""
    steps = Steps(tiers, reads)
    # 1. Look for valid entries: in this process, then in the open transaction and the shared cache.
    steps.look_up(claim=waits > 0)
    # 2. Take the stamps before the query. A write from now on drops one, and so spoils the entry.
    while not steps.take_stamps(claim=waits > 0):
        if tiers.fresh:
            return True  # a refresh is left to whoever claimed it
        tiers.region.counters.coalesced_waits += waits == MAX_WAITS
        waits -= 1
        for pause in pauses(tiers.store):
            time.sleep(pause)
            if not steps.is_claimed():
                break
        steps.look_up(claim=waits > 0)
    # 3. Query. The loader takes any further stamps that it learns of.
    steps.load()
    # 4. Store each entry with its tokens, where those who may see it will find it.
    steps.store()
    return steps.worked


class Steps:
    """The steps of `read_through`, apart, so that a coroutine can be awaited between them.

    None of them raises for the cache's failure. After one, the rest leave the cache alone.
    """

    __slots__ = ("fill", "missing", "tiers", "worked")

    def __init__(self, tiers: Tiers, reads: list[Read]) -> None:
        self.tiers, self.missing, self.fill, self.worked = tiers, reads, Fill(tiers.region), True

    def look_up(self, *, claim: bool) -> None:
        """With `claim`, a store may go on to take the stamps of a miss in the same round trip."""
        try:
            if self.worked:
                self.missing = self.tiers.look_up(self.missing, self.fill if claim else None)
        except StoreError:
            self._failed()

    def take_stamps(self, *, claim: bool) -> bool:
        """False if another reader is filling the entry."""
        try:
            return not (self.worked and self.missing) or self.tiers.begin_fill(
                self.missing, self.fill, claim=claim
            )
        except StoreError:
            self._failed()
            return True

    def look_among(self, candidates: list[Read]) -> None:
        """For a caller that does not know under which of several keys its entry would be."""
        try:
            self.tiers.look_up(candidates)
        except StoreError:
            self._failed()

    def is_claimed(self) -> bool:
        try:
            return self.tiers.store.is_claimed(self.missing[0].key)
        except StoreError:
            self._failed()
            return False

    def load(self) -> None:
        if not self.missing:
            return
        self.tiers.region.counters.database_loads += 1
        try:
            for read, rows in zip(self.missing, self.tiers.loader.load(self.missing, self.fill), strict=True):
                read.entry = Entry(rows)
        except BaseException:
            self.abandon()
            raise

    def store(self, *more: Item) -> None:
        if self.missing or self.fill.claim is not None:
            claim, self.fill.claim = self.fill.claim, None
            try:
                self.tiers.put([*more, *self.tiers.keep_nearby(self.missing, self.fill)], claim)
            except StoreError:
                self._failed()

    def abandon(self) -> None:
        """Let those who are waiting go."""
        claim, self.fill.claim = self.fill.claim, None
        with suppress(StoreError):
            self.tiers.put([], claim)

    def _failed(self) -> None:
        self.tiers.region.counters.cache_errors += self.worked
        self.missing, self.worked = [read for read in self.missing if read.entry is None], False
        self.fill.tokens.clear()


def pauses(store: Store) -> Iterator[float]:
    """How long to sleep before each look at another reader's claim."""
    deadline, pause = time.monotonic() + store.config.FILL_TIMEOUT, 0.001
    while time.monotonic() < deadline:
        yield pause
        pause = min(pause * 1.5, 0.025)
