"""A token for the state of a model's table, for callers who keep something computed from it."""

from math import inf

from autocache_refs.reading.namespace import Lookup
from autocache_refs.reading.reader import Reader
from autocache_refs.reading.session import Session
from autocache_refs.schema.options import Mode
from autocache_refs.schema.values import Unnameable
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry
from autocache_refs.support.keys import digest
from autocache_refs.support.scopes import renew_scope

NAME = Lookup("~version")


def version(reader: Reader, using: str | None) -> str | None:
    source = reader.rows.source(using)
    if source is None or reader.namespace.options.mode is Mode.MIRROR:
        return None
    try:
        key = reader.namespace.key(NAME, NAME, source.suffix)
    except Unnameable:
        return None
    session = Session(source)
    # What is read from an old snapshot must not be remembered under the version that others see.
    current = not session.in_test and not session.tracker.visibility.has_snapshot()
    entry = source.peek(key, NAME) if current else None
    if entry is None and session.usable:
        try:
            entry = _read(session, key, current)
        except StoreError:
            session.fail()
    return None if entry is None else str(entry.decoded)


def _read(session: Session, key: str, current: bool) -> Entry | None:
    source, store, transaction = session.source, session.store, session.transaction
    stamps = tuple(source.write_stamps)
    fetched = store.fetch((), stamps)
    tokens, session.ticket = fetched.tokens, fetched.ticket
    if None in tokens:
        tokens, _ = store.take(stamps, None, None)
    if None in tokens:
        return None
    private = ""
    if transaction is not None and (transaction.touches(stamps) or not current):
        private = f"{transaction.id} {transaction.clock}"
    elif not current:
        return None
    entry = Entry([], source.fingerprint, NAME, stamps, expires_at=inf, filled_at=inf)
    entry.decoded = digest(repr((key, source.fingerprint, tokens, private)))
    # What is read after a version must be no older than it, in this thread and, once it is admitted, in all.
    renew_scope()
    if source.partition is not None and not private:
        known = source.partition.get(key, 0)
        if known is None or known.decoded != entry.decoded:
            store.fetch((), ())
            session.admit(key, entry)
    return entry
