"""Down the tiers and back. Rows, lists, queries and pages all go this way."""

import time
from contextlib import suppress

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Read
from autocache_refs.entries.tiers import Tiers
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry

# A reader waits for this many other fillers, one after the other, before it asks the database itself.
MAX_WAITS = 2


def read_through(tiers: Tiers, reads: list[Read], *, waits: int = MAX_WAITS) -> bool:
    """Give each read its entry. Returns whether the cache did its part; if not, the database answered."""
    loader, counters = tiers.loader, tiers.loader.region.counters
    fill, worked = Fill(loader.region), True
    try:
        # 1. Look for valid entries: in this process, then in the open transaction and the shared cache.
        missing = tiers.look_up(reads, fill if waits else None)
        # 2. Take the stamps before the query. A write from now on drops one, and so spoils the entry.
        while missing and not tiers.begin_fill(missing, fill, claim=waits > 0):
            if tiers.fresh:
                return True  # a refresh is left to whoever claimed it
            counters.coalesced_waits += waits == MAX_WAITS
            waits -= 1
            _wait_for_filler(tiers, missing[0].key)
            missing = tiers.look_up(missing)
    except StoreError:
        counters.cache_errors += 1
        missing, worked = [read for read in reads if read.entry is None], False
        fill.tokens.clear()
    if not missing and fill.claim is None:
        return worked
    try:
        # 3. Query. The loader takes any further stamps that it learns of.
        counters.database_loads += bool(missing)
        for read, rows in zip(missing, loader.load(missing, fill) if missing else (), strict=True):
            read.entry = Entry(rows)
    except BaseException:
        with suppress(StoreError):
            tiers.put([], fill.claim)
        raise
    try:
        # 4. Store each entry with its tokens, where those who may see it will find it.
        tiers.put(tiers.place(missing, fill), fill.claim)
    except StoreError:
        counters.cache_errors += worked
        return False
    return worked


def _wait_for_filler(tiers: Tiers, key: str) -> None:
    deadline, pause = time.monotonic() + tiers.store.config.FILL_TIMEOUT, 0.001
    while time.monotonic() < deadline:
        time.sleep(pause)
        pause = min(pause * 1.5, 0.025)
        if not tiers.store.is_claimed(key):
            return
