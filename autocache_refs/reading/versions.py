"""A token for the state of a model's table, for callers who keep something computed from it."""

from math import inf

from autocache_refs.entries.recording import recorded_by, recording
from autocache_refs.entries.tiers import Tiers, local_entry
from autocache_refs.reading.cached_model import CachedModel
from autocache_refs.reading.keys import KeyName
from autocache_refs.schema.options import Mode
from autocache_refs.schema.values import Unnameable
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry
from autocache_refs.support.keys import digest
from autocache_refs.support.scopes import renew_scope

NAME = KeyName("~version")


def version(cached: CachedModel, using: str | None) -> str | None:
    loader = cached.rows.loader(using)
    if loader is None or cached.region.options.mode is Mode.MIRROR:
        return None
    try:
        key = cached.region.key(NAME, NAME, loader.suffix)
    except Unnameable:
        return None
    tiers = Tiers(loader)
    # What is read from an old snapshot must not be remembered under the version that others see.
    current = not tiers.in_test and not tiers.trackers[0].visibility.has_snapshot()
    entry = local_entry(loader, key, NAME) if current else None
    if entry is None and tiers.as_configured:
        try:
            with recorded_by(None):
                tiers.require_trust()
                entry = _read(tiers, key, current)
        except StoreError:
            cached.counters.cache_errors += 1
        if entry is not None and (active := recording.get()) is not None:
            active.served(loader, entry)
            if not current or tiers.has_written(entry.stamps):
                active.confine(tiers.transactions)
    return None if entry is None else str(entry.decoded)


def _read(tiers: Tiers, key: str, current: bool) -> Entry | None:
    loader, store, transaction = tiers.loader, tiers.store, tiers.trackers[0].current()
    stamps = tuple(loader.write_stamps)
    fetched = store.fetch((), stamps)
    tokens, tiers.ticket = fetched.tokens, fetched.ticket
    if None in tokens:
        tokens, _ = store.take(stamps, None, None)
    if None in tokens:
        return None
    private = ""
    if transaction is not None and (transaction.touches(stamps) or not current):
        private = f"{transaction.id} {transaction.clock}"
    elif not current:
        return None
    entry = Entry([], loader.fingerprint, NAME, stamps, expires_at=inf, filled_at=inf)
    entry.tokens = tuple(filter(None, tokens))
    entry.decoded = digest(repr((key, loader.fingerprint, tokens, private)))
    # What is read after a version must be no older than it, in this thread and, once it is admitted, in all.
    renew_scope()
    if loader.partition is not None and not private:
        known = loader.partition.get(key, 0)
        if known is None or known.decoded != entry.decoded:
            store.fetch((), ())
            tiers.admit(key, entry)
    return entry
