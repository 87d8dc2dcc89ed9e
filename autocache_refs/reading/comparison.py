"""Comparing valid entries with the database, to catch writes that Django never saw."""

from collections import Counter
from dataclasses import replace
from typing import Any

from autocache_refs.logs import warn
from autocache_refs.reading.session import Session
from autocache_refs.reading.source import Want
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry, Row


def _spelled(rows: list[Row]) -> Counter[str]:
    """Order is left out: the database may return ties, and unordered rows, in any."""
    return Counter(
        repr([bytes(value) if isinstance(value, memoryview) else value for value in row]) for row in rows
    )


def compare(session: Session, wants: list[Want], *, invalidate: bool) -> list[Want]:
    """Give each want the database's answer in place of its entry. Returns those whose entry was wrong."""
    if not wants:
        return []
    session.filling = False
    session.counters.database_loads += 1
    suspects: list[tuple[Want, Any]] = []
    copies = [replace(want, stamps=[]) for want in wants]
    for want, rows in zip(wants, session.source.load(copies, session), strict=True):
        entry, want.entry = want.entry, Entry(rows)
        if entry is not None and _spelled(entry.rows) != _spelled(rows):
            suspects.append((want, entry))
    if not suspects or not session.tracker.sees_latest():
        return []
    try:
        # A write through Django since the look-up explains a difference, and has dropped a stamp.
        verdicts = session.store.validate([entry for _, entry in suspects], {})
        wrong = [want for (want, _), valid in zip(suspects, verdicts, strict=True) if valid]
        if invalidate and wrong:
            session.store.discard([want.key for want in wrong])
    except StoreError:
        session.fail()
        return []
    session.counters.mismatches += len(wrong)
    for want in wrong:
        warn("A valid entry of %s differs from the database: %s", session.source.namespace.label, want.key)
    return wrong
