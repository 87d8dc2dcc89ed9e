"""Looking at one entry without reading it: nothing is filled, promoted, refreshed or counted."""

import time
from dataclasses import dataclass
from math import inf
from typing import Any

from autocache_refs.entries.loader import Read
from autocache_refs.entries.tiers import Tiers
from autocache_refs.operations.passes import reads_for
from autocache_refs.reading.model_loader import ModelLoader
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry, decode
from autocache_refs.support.background import background


@dataclass(frozen=True)
class Inspection:
    key: str | None = None  # None if such a read does not use the cache
    tier: str | None = None  # the one that would answer now
    age: float | None = None
    expires_in: float | None = None
    refreshing: bool = False
    dirty: bool | None = False  # None if the cache did not answer

    @property
    def cached(self) -> bool:
        return self.tier is not None


def inspect(loader: ModelLoader | None, subjects: list[Any], dirty: bool | None) -> Inspection:
    if loader is None or not (reads := reads_for(loader, subjects)):
        return Inspection(dirty=dirty)
    key = reads[0].key
    try:
        found = _valid_entry(Tiers(loader), reads[0])
        refreshing = any(isinstance(keys, tuple) and key in keys for keys in background.pending())
        refreshing = refreshing or loader.store.is_claimed(key)
    except StoreError:
        return Inspection(key, dirty=dirty)
    if found is None:
        return Inspection(key, refreshing=refreshing, dirty=dirty)
    (tier, entry), now = found, time.time()
    expires_in = None if entry.expires_at == inf else max(entry.expires_at - now, 0)
    return Inspection(key, tier, max(now - entry.filled_at, 0), expires_in, refreshing, dirty)


def _valid_entry(tiers: Tiers, read: Read) -> tuple[str, Entry] | None:
    """Each tier's is checked against its stamps, so that the local one need not catch up."""
    if not tiers.as_configured:
        return None
    tiers.require_trust()
    store, partition, now = tiers.store, tiers.partition, time.time()
    candidates = {
        "local": partition.peek(read.key, time.monotonic()) if partition else None,
        "transaction": tiers.transactions[0].kept(read.key) if tiers.transactions else None,
        "shared": decode(store.peek([read.key], ()).values[0]),
    }
    for tier, entry in candidates.items():
        if (
            entry is not None
            and now < entry.expires_at
            and tiers.loader.accepts(read, entry)
            and (tier == "transaction" or tiers.may_share(entry))
            and tuple(store.peek((), entry.stamps).tokens) == entry.tokens
        ):
            return tier, entry
    return None
