"""Comparing valid entries with the database, to catch writes that Django never saw."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress

from autocache_refs.reading.session import Session
from autocache_refs.reading.source import Source, Want
from autocache_refs.schema.stamps import is_generation
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry, Row


def _spelled(rows: list[Row]) -> Counter[str]:
    """Order is left out: the database may return ties, and unordered rows, in any."""
    return Counter(
        repr([bytes(value) if isinstance(value, memoryview) else value for value in row]) for row in rows
    )


def compare(session: Session, wants: list[Want]) -> dict[str, Entry]:
    """Give each want the database's answer in place of its entry. Returns the wrong entries, by key."""
    if not wants:
        return {}
    session.filling = False
    session.counters.database_loads += 1
    suspects = {}
    copies = [replace(want, stamps=[]) for want in wants]
    for want, rows in zip(wants, session.source.load(copies, session), strict=True):
        entry, want.entry = want.entry, Entry(rows)
        if entry is not None and _spelled(entry.rows) != _spelled(rows):
            suspects[want.key] = entry
    if not suspects or not session.tracker.visibility.sees_latest():
        return {}
    try:
        # A write through Django since the look-up explains a difference, and has dropped a stamp.
        verdicts = session.store.validate(list(suspects.values()), {})
    except StoreError:
        session.fail()
        return {}
    wrong = dict(compress(suspects.items(), verdicts))
    session.counters.mismatches += len(wrong)
    return wrong


def stamps_to_drop(source: Source, wrong: Iterable[Entry]) -> set[str]:
    """What invalidates these entries and any others that hold their rows, short of whole tables."""
    stamps = {stamp for entry in wrong for stamp in entry.stamps if not is_generation(stamp)}
    return stamps.union(source.footprint.writes) if stamps else stamps
