"""Reading entries, as the namespace's mode and timeouts say."""

import time
from collections.abc import Sequence
from typing import Any

from autocache_refs.reading import refresh
from autocache_refs.reading.blocking import may_block
from autocache_refs.reading.comparison import compare, stamps_to_drop
from autocache_refs.reading.session import Session
from autocache_refs.reading.source import Source, Want
from autocache_refs.schema.options import Mode
from autocache_refs.schema.values import Unnameable
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry
from autocache_refs.support.counters import ReadEvent, observers
from autocache_refs.support.logs import warn

# A reader waits for this many other fillers, one after the other, before it asks the database itself.
MAX_WAITS = 2


def read(source: Source, subjects: Sequence[Any]) -> list[Entry] | None:
    """An entry for each subject, or None if one of them cannot be named in a key."""
    started = time.monotonic()
    try:
        keys, names = source.locate_many(subjects)
    except Unnameable:
        return None
    if (entries := source.peek_many(keys, names)) is not None:
        source.namespace.counters.local_hits += len(entries)
        return entries
    located = list(zip(keys, names, strict=True))
    wants = {where: source.want(subject, where) for where, subject in zip(located, subjects, strict=True)}
    found = dict(zip(wants, read_slowly(source, list(wants.values()), started), strict=True))
    return [found[where] for where in located]


def read_slowly(source: Source, wants: list[Want], started: float | None = None) -> list[Entry]:
    may_block()
    session = Session(source, started=started)
    missing = session.look_up(wants, will_fill=session.options.mode is not Mode.MIRROR)
    if session.options.mode is Mode.MIRROR:
        _count(session, wants)
        fill(session, [*missing, *_mirror(session, wants)], wait=False)
    else:
        if session.options.soft_timeout is not None:
            refresh.refresh_old(session, wants)
        fill(session, missing, wait=True)
        _count(session, wants)
    for observer in observers:
        keys, tiers = [want.key for want in wants], [want.tier for want in wants]
        observer(ReadEvent(source.namespace.label, keys, tiers, time.monotonic() - session.started))
    return [want.entry for want in wants]  # type: ignore[misc]


def _mirror(session: Session, wants: list[Want]) -> list[Want]:
    """Answer hits from the database too. Returns those that differed, to be filled again."""
    wrong = compare(session, [want for want in wants if want.entry is not None])
    for key in wrong:
        warn("A valid entry of %s differs from the database: %s", session.source.namespace.label, key)
    try:
        if wrong:
            session.store.drop(sorted(stamps_to_drop(session.source, wrong.values())))
    except StoreError:
        session.fail()
    return [want for want in wants if want.key in wrong]


def fill(session: Session, wants: list[Want], *, wait: bool) -> None:
    waits = 0
    while wants and not session.begin_fill(wants, claim=wait and waits < MAX_WAITS):
        session.counters.coalesced_waits += waits == 0
        waits += 1
        _wait_for_filler(session, wants[0].key)
        wants = session.look_up(wants)
    if wants:
        session.finish_fill(wants)


def _wait_for_filler(session: Session, key: str) -> None:
    deadline, pause = time.monotonic() + session.store.config.FILL_TIMEOUT, 0.001
    try:
        while time.monotonic() < deadline:
            time.sleep(pause)
            pause = min(pause * 1.5, 0.025)
            if not session.store.is_claimed(key):
                return
    except StoreError:
        session.fail()


def _count(session: Session, wants: list[Want]) -> None:
    counters = session.counters
    for want in wants:
        if want.tier == "local":
            counters.local_hits += 1
        elif want.tier == "shared":
            counters.shared_hits += 1
        elif want.tier == "transaction":
            counters.transaction_hits += 1
        else:
            counters.cache_misses += 1
