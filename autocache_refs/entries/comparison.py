"""Comparing valid entries with the database, to catch writes that Django never saw."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Loader, Read
from autocache_refs.entries.tiers import Tiers
from autocache_refs.schema.stamps import is_generation
from autocache_refs.store.entry import Entry, Row


def _spelled(rows: list[Row]) -> Counter[str]:
    """Order is left out: the database may return ties, and unordered rows, in any."""
    return Counter(
        repr([bytes(value) if isinstance(value, memoryview) else value for value in row]) for row in rows
    )


def compare(tiers: Tiers, reads: list[Read]) -> dict[str, Entry]:
    """Give each read the database's answer in place of its entry. Returns the wrong entries, by key."""
    if not reads:
        return {}
    tiers.region.counters.database_loads += 1
    suspects = {}
    copies = [replace(read, stamps=[]) for read in reads]
    for read, rows in zip(reads, tiers.loader.load(copies, Fill(tiers.region)), strict=True):
        entry, read.entry = read.entry, Entry(rows)
        if entry is not None and _spelled(entry.rows) != _spelled(rows):
            suspects[read.key] = entry
    if not suspects or not all(tracker.visibility.sees_latest() for tracker in tiers.trackers):
        return {}
    # A write through Django since the look-up explains a difference, and has dropped a stamp.
    wrong = dict(compress(suspects.items(), tiers.store.validate(list(suspects.values()), {})))
    tiers.region.counters.mismatches += len(wrong)
    return wrong


def stamps_to_drop(loader: Loader, wrong: Iterable[Entry]) -> set[str]:
    """What invalidates these entries and any others that hold their rows, short of whole tables."""
    stamps = {stamp for entry in wrong for stamp in entry.stamps if not is_generation(stamp)}
    return stamps.union(loader.write_stamps) if stamps else stamps
