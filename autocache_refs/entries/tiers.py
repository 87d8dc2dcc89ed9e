"""The three places that keep entries: this process, the open transaction, and the shared cache."""

import time
from collections.abc import Sequence
from math import inf
from time import monotonic

from django.db import DEFAULT_DB_ALIAS, connections

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Loader, Read
from autocache_refs.entries.recording import read_watchers, recording
from autocache_refs.store.base import Claim, Item, StoreError
from autocache_refs.store.entry import Entry, checksum, decode, encode
from autocache_refs.store.local import Ticket
from autocache_refs.support.blocking import may_block
from autocache_refs.support.counters import observers
from autocache_refs.support.logs import warn
from autocache_refs.support.scopes import current_scope
from autocache_refs.writing.recovery import ensure_trusted
from autocache_refs.writing.tracker import Tracker, tracker_of, writers


def local_entry(loader: Loader, key: str, name: str, started: float | None = None) -> Entry | None:
    """The entry in the local tier, once that has caught up with the journal as far as the scope demands.

    Alone, this is the whole of a fast hit, and declines whenever a transaction would have to be
    considered. `Tiers` considers it, and says when its read `started`.
    """
    partition, now = loader.partition, monotonic()
    if partition is None:
        return None
    if started is None:
        if writers or observers:
            return None
        for alias in loader.aliases:
            if now >= loader.store.trusted_until.get(alias, 0):
                return None
    scope, synced_at = current_scope.get(), partition.tier.synced_at
    if (
        ((scope is None or synced_at <= scope.since) and (started is None or synced_at <= started))
        or now - synced_at >= loader.max_lag
    ) and not (key in partition.slots and _catch_up(loader, now)):
        return None
    entry = partition.get(key, now)
    if entry is None or entry.name != name or entry.fingerprint != loader.fingerprint:
        return None
    if (active := recording.get()) is not None:
        active.served(loader, entry)
    for watcher in read_watchers:
        watcher()
    return entry


def local_entries(loader: Loader, keys: list[str], names: list[str]) -> list[Entry] | None:
    """All of these, or None. Once the first has been allowed, the rest are read under one lock."""
    partition, fingerprint = loader.partition, loader.fingerprint
    if partition is None or not keys or (first := local_entry(loader, keys[0], names[0])) is None:
        return None
    if len(keys) == 1:
        return [first]
    entries = [first, *partition.get_all(keys[1:], monotonic())]
    if [entry.name for entry in entries if entry.fingerprint == fingerprint] != names:
        return None
    if (active := recording.get()) is not None:
        for entry in entries:
            active.served(loader, entry)
    return entries


def _catch_up(loader: Loader, now: float) -> bool:
    may_block()
    store = loader.store
    trusted = store.trusted_until
    for database in loader.databases:
        if not database.is_behind(connections[database.alias]):
            return False
    try:
        store.fetch((), ())
    except StoreError:
        return False
    # Trust is withdrawn if that found another server in the old one's place.
    return store.trusted_until is trusted and store.caught_up_since(now)


class Tiers:
    """As one caller sees them, through its own connections. Methods that use the cache raise StoreError."""

    def __init__(self, loader: Loader, *, local: bool = True, fresh: bool = False) -> None:
        """`local=False` spares the local tier. With `fresh`, an entry past its soft timeout is a miss."""
        may_block()
        self.loader, self.store, self.region = loader, loader.store, loader.region
        self.partition, self.fresh, self.started = loader.partition if local else None, fresh, monotonic()
        self.trackers = [tracker_of(connections[alias]) for alias in loader.aliases]
        self.transactions = [found for tracker in self.trackers if (found := tracker.current())]
        # A test's transaction never commits, and what it caches must not outlive it.
        self.in_test = any(transaction.test is not None for transaction in self.transactions)
        # A site may have put a connection to somewhere else under an alias.
        self.as_configured = all(
            database.is_behind(tracker.connection)
            for database, tracker in zip(loader.databases, self.trackers, strict=True)
        )
        self.ticket: Ticket | None = None
        self.recorded = False  # whether even what is not stored needs its tokens

    def require_trust(self) -> None:
        for database, tracker in zip(self.loader.databases, self.trackers, strict=True):
            ensure_trusted(self.store, database, tracker)

    def has_written(self, stamps: Sequence[str]) -> bool:
        return any(transaction.touches(stamps) for transaction in self.transactions)

    def may_share(self, entry: Entry) -> bool:
        return not self.transactions or not (self.in_test or self.has_written(entry.stamps))

    def may_share_fills(self) -> bool:
        return not self.in_test and all(tracker.visibility.sees_latest() for tracker in self.trackers)

    def _may_claim(self) -> bool:
        """Nobody should wait for an entry that will not be shared, nor for a reader whom it may block."""
        writing = any(transaction.pending for transaction in self.transactions)
        locking = any(each.transaction and each.visibility.may_hold_locks for each in self.trackers)
        return not (writing or locking) and self.may_share_fills()

    def _may_claim_at_once(self) -> bool:
        """Before it is known to be a miss. A hit must not pay for asking how a transaction is isolated."""
        if not self.transactions:
            return True
        return all(tracker.visibility.knows_isolation() for tracker in self.trackers) and self._may_claim()

    def soft_deadline(self, entry: Entry) -> float:
        soft = self.region.options.soft_timeout
        return entry.expires_at if soft is None else min(entry.filled_at + soft, entry.expires_at)

    # Looking up.

    def look_up(self, reads: list[Read], fill: Fill | None = None) -> list[Read]:
        """Answer what can be answered, and return the rest. A miss may begin `fill`, to save a round trip."""
        if not self.as_configured:
            return reads
        self.require_trust()
        for read in reads if self.partition is not None and not self.in_test else ():
            entry = local_entry(self.loader, read.key, read.name, self.started)
            if entry is not None and self.may_share(entry) and self.loader.accepts(read, entry):
                read.entry, read.tier = entry, "local"
        if missing := [read for read in reads if read.entry is None]:
            self._look_in_cache(missing, fill)
        return [read for read in missing if read.entry is None]

    def _look_in_cache(self, reads: list[Read], fill: Fill | None) -> None:
        loader, counters, extra = self.loader, self.region.counters, []
        for read in reads:
            loader.prepare(read)
        stamps = list({stamp for read in reads for stamp in read.stamps})
        if fill is not None and len(reads) == 1 and not loader.never_repeats and self._may_claim_at_once():
            extra = [stamp for stamp in loader.extra_stamps() if stamp not in stamps]
            fetched = self.store.fetch_for_fill(reads[0].key, stamps, extra, self.region.options.timeout)
        else:
            fetched = self.store.fetch([read.key for read in reads], stamps)
        tokens, self.ticket = dict(zip([*stamps, *extra], fetched.tokens, strict=False)), fetched.ticket
        if fill is not None and fetched.claimed:
            fill.claim, fill.tokens = reads[0].key, dict(tokens)
        counters.load_calls += 1
        counters.loaded_bytes += sum(len(value) for value in fetched.values if value)
        found, now = [], time.time()
        for read, value in zip(reads, fetched.values, strict=True):
            read.seen = checksum(value)
            kept = self.transactions[0].kept(read.key) if self.transactions else None
            if kept and not self._written_elsewhere(kept.stamps) and now < kept.expires_at:
                found.append((read, kept, "transaction"))
            entry = decode(value)
            if (
                entry
                and self.may_share(entry)
                and now < (self.soft_deadline(entry) if self.fresh else entry.expires_at)
            ):
                found.append((read, entry, "shared"))
        found = [each for each in found if loader.accepts(*each[:2])]
        verdicts = self.store.validate([entry for _, entry, _ in found], tokens) if found else []
        for (read, entry, tier), valid in zip(found, verdicts, strict=True):
            if valid and read.entry is None:
                read.entry, read.tier, read.private = entry, tier, tier == "transaction"
                for watcher in read_watchers:
                    watcher()
                if tier == "shared":
                    self.admit(read.key, entry)

    def _written_elsewhere(self, stamps: Sequence[str]) -> bool:
        """The first open transaction keeps the private entries, and cannot see another's rollback."""
        return any(transaction.touches(stamps) for transaction in self.transactions[1:])

    # Filling.

    def begin_fill(self, reads: list[Read], fill: Fill, *, claim: bool) -> bool:
        """Take the stamps that are known beforehand. False if another reader is filling this entry."""
        in_vain = self.loader.never_repeats is not None and self.loader.never_repeats()
        if in_vain and self.recorded:
            in_vain = claim = False
            for read in reads:
                read.storable = False
        if in_vain or not self.as_configured or any(map(_on_standby, self.trackers)):
            fill.tokens.clear()
            return True
        if fill.claim is not None:
            return True  # the look-up has taken them
        stamps = [*self.loader.extra_stamps(), *(stamp for read in reads for stamp in read.stamps)]
        claim = claim and len(reads) == 1 and self._may_claim()
        return fill.begin(stamps, Claim(reads[0].key, reads[0].seen) if claim else None)

    def keep_nearby(self, reads: list[Read], fill: Fill) -> list[Item]:
        """Keep each entry in the transaction, or else locally. Returns what the shared cache is to get."""
        vouched = [(read, entry) for read in reads if (entry := self.attach_tokens(read, fill))]
        # By table, since an entry's own stamps do not show that its row was inserted or that a member left.
        tables, items = self.loader.write_stamps, []
        shared = bool(vouched) and not self.has_written(tables) and self.may_share_fills()
        for read, entry in vouched:
            read.private = read.private or not (shared and self.may_share(entry))
            if not read.storable:
                continue
            if not read.private:
                if item := item_for(read.key, entry):
                    self.admit(read.key, entry)
                    items.append(item)
                    read.stored = True
            elif self.transactions and not self._written_elsewhere([*tables, *entry.stamps]):
                self.transactions[0].keep(read.key, entry)
                read.stored = True
        return items

    def attach_tokens(self, read: Read, fill: Fill) -> Entry | None:
        """The read's entry with its stamps and their tokens, or None if one of those is missing."""
        entry, timeout = read.entry, self.region.timeout()
        if entry is None or not fill.has(read.stamps):
            return None
        entry.stamps = tuple(dict.fromkeys(read.stamps))
        entry.tokens = tuple(map(fill.tokens.__getitem__, entry.stamps))  # type: ignore[arg-type]
        entry.name, entry.fingerprint, entry.filled_at = read.name, self.loader.fingerprint, time.time()
        entry.expires_at = min(read.expires_at, inf if timeout is None else entry.filled_at + timeout)
        return entry

    def admit(self, key: str, entry: Entry) -> None:
        lifetime = self.soft_deadline(entry) - time.time()
        if self.partition is not None and self.ticket is not None and lifetime > 0:
            self.partition.admit(key, entry, lifetime, self.ticket)

    def put(self, items: list[Item], claim: str | None = None) -> None:
        if items or claim is not None:
            self.store.put(items, claim)
            self.region.counters.store_calls += bool(items)
            self.region.counters.stored_bytes += sum(len(item.data) for item in items)


def item_for(key: str, entry: Entry) -> Item | None:
    data = encode(entry)
    timeout = None if entry.expires_at == inf else entry.expires_at - entry.filled_at
    return None if data is None else Item(key, data, timeout)


def _on_standby(tracker: Tracker) -> bool:
    alias = tracker.connection.alias
    if alias == DEFAULT_DB_ALIAS or not tracker.visibility.is_standby():
        return False
    warn(
        "The database %r is a replica, so it fills nothing. Name its primary in AUTOCACHE['REPLICAS'].", alias
    )
    return True
