"""One read's trip down the tiers: the transaction's own entries, the local tier, the cache, the database."""

import time
from collections.abc import Iterable
from contextlib import suppress
from math import inf

from django.db import DEFAULT_DB_ALIAS, connections

from autocache_refs.reading.source import Source, Want
from autocache_refs.store.base import Claim, Item, StoreError
from autocache_refs.store.entry import Entry, checksum, decode, encode
from autocache_refs.store.local import Ticket
from autocache_refs.support.logs import warn
from autocache_refs.support.scopes import current_scope
from autocache_refs.writing.recovery import ensure_trusted
from autocache_refs.writing.tracker import tracker_of


class Session:
    def __init__(
        self, source: Source, *, local: bool = True, reads: bool = True, started: float | None = None
    ) -> None:
        """`local=False` keeps a pass over a whole table out of the local tier."""
        self.partition = source.partition if local else None
        self.started = time.monotonic() if started is None else started  # of the read
        self.source, self.store, self.counters = source, source.store, source.namespace.counters
        self.options = source.namespace.options
        self.connection = connections[source.database.alias]
        self.tracker = tracker_of(self.connection)
        self.transaction = self.tracker.current()
        # A test's transaction never commits, and what it caches must not outlive it.
        self.in_test = self.transaction is not None and self.transaction.test is not None
        self.ticket: Ticket | None = None
        self.tokens: dict[str, bytes | None] = {}
        self.claimed: str | None = None
        self.filling = False
        # False once the cache has failed, or if the connection is not the one its alias describes.
        self.usable = source.database.is_behind(self.connection)
        self._sees_latest: bool | None = None
        if self.usable and reads:
            try:
                ensure_trusted(self.store, source.database, self.tracker)
            except StoreError:
                self.fail()

    def fail(self) -> None:
        self.usable = self.filling = False
        self.counters.cache_errors += 1

    # Looking up.

    def look_up(self, wants: list[Want], *, will_fill: bool = False) -> list[Want]:
        """Answer what can be answered, and return the rest. With `will_fill`, a fill may have begun."""
        try:
            if self.usable and self.partition is not None and not self.in_test:
                wants = self._look_locally(wants)
            if self.usable and wants:
                self._look_in_store(wants, will_fill)
        except StoreError:
            self.fail()
        missing = [want for want in wants if want.entry is None]
        if self.claimed is not None and not (missing and self.usable):
            self.put([])
        return missing

    def fits(self, want: Want, entry: Entry | None) -> bool:
        return entry is not None and entry.name == want.name and entry.fingerprint == self.source.fingerprint

    def _may_share(self, entry: Entry) -> bool:
        return self.transaction is None or not (self.in_test or self.transaction.touches(entry.stamps))

    def _look_locally(self, wants: list[Want]) -> list[Want]:
        partition, scope, now = self.partition, current_scope.get(), time.monotonic()
        assert partition is not None
        if not any(want.key in partition.slots for want in wants):
            return wants
        since = self.started if scope is None else min(scope.since, self.started)
        since = max(since, now - self.store.config.LOCAL_MAX_LAG)
        if partition.tier.synced_at <= since:
            self.store.fetch((), ())
            if not self.store.caught_up_since(since):
                return wants
        missing = []
        for want in wants:
            entry = partition.get(want.key, now)
            if entry is not None and self.fits(want, entry) and self._may_share(entry):
                want.entry, want.tier = entry, "local"
            else:
                missing.append(want)
        return missing

    def _look_in_store(self, wants: list[Want], will_fill: bool) -> None:
        for want in wants:
            self.source.prepare(want, self.connection)
        expected = list({stamp for want in wants for stamp in want.stamps})
        source, more = self.source, []
        if will_fill and len(wants) == 1 and self.transaction is None and not source.setting.variant:
            more = [stamp for stamp in source.extra_stamps() if stamp not in expected]
            fetched = self.store.fetch_for_fill(wants[0].key, expected, more, self.options.timeout)
        else:
            fetched = self.store.fetch([want.key for want in wants], expected)
        known = dict(zip([*expected, *more], fetched.tokens, strict=False))
        if fetched.claimed:
            self.claimed, self.tokens = wants[0].key, dict(known)
        self.ticket = fetched.ticket
        self.counters.load_calls += 1
        self.counters.loaded_bytes += sum(len(value) for value in fetched.values if value)
        candidates, now = [], time.time()
        for want, value in zip(wants, fetched.values, strict=True):
            want.seen = checksum(value)
            kept = self.transaction.kept(want.key) if self.transaction else None
            for entry, tier in ((kept, "transaction"), (decode(value), "shared")):
                usable = entry is not None and self.fits(want, entry) and now < entry.expires_at
                if entry is not None and usable and (entry is kept or self._may_share(entry)):
                    candidates.append((want, entry, tier))
        if not candidates:
            return
        verdicts = self.store.validate([entry for _, entry, _ in candidates], known)
        for (want, entry, tier), valid in zip(candidates, verdicts, strict=True):
            if valid and want.entry is None:
                want.entry, want.tier = entry, tier
                if tier == "shared":
                    self.admit(want.key, entry)

    def soft_deadline(self, entry: Entry) -> float:
        soft = self.options.soft_timeout
        return entry.expires_at if soft is None else min(entry.filled_at + soft, entry.expires_at)

    def admit(self, key: str, entry: Entry) -> None:
        partition, lifetime = self.partition, self.soft_deadline(entry) - time.time()
        if partition is not None and self.ticket is not None and lifetime > 0:
            partition.admit(key, entry, lifetime, self.ticket)

    # Filling.

    def take(self, stamps: Iterable[str], claim: Claim | None = None) -> bool:
        """Whether the claim, if any, was won."""
        fresh = [stamp for stamp in dict.fromkeys(stamps) if stamp not in self.tokens]
        if not self.filling or not fresh:
            return True
        try:
            tokens, won = self.store.take(fresh, self.options.timeout, claim)
        except StoreError:
            self.fail()
            return True
        if won:
            self.tokens.update(zip(fresh, tokens, strict=True))
            self.claimed = claim.key if claim else self.claimed
        return won

    def can_share_fills(self) -> bool:
        if self._sees_latest is None:
            self._sees_latest = self.tracker.visibility.sees_latest()
        return not self.in_test and self._sees_latest

    def begin_fill(self, wants: list[Want], *, claim: bool) -> bool:
        """Take the stamps known beforehand. False if another reader is already filling this entry."""
        source = self.source
        self.filling = self.usable and not source.setting.is_volatile() and not self._on_standby()
        if self.claimed is not None:
            return True  # by the look-up
        for want in wants:
            source.prepare(want, self.connection)
        stamps = [*source.extra_stamps(), *(stamp for want in wants for stamp in want.stamps)]
        # Nobody should wait for an entry that will not be shared, nor a writer for those it may block.
        dirty = self.transaction is not None and bool(self.transaction.pending)
        claim = claim and self.filling and len(wants) == 1 and not dirty and self.can_share_fills()
        self.tokens.clear()
        return self.take(stamps, Claim(wants[0].key, wants[0].seen) if claim else None)

    def _on_standby(self) -> bool:
        alias = self.connection.alias
        if alias == DEFAULT_DB_ALIAS or not self.tracker.visibility.is_standby():
            return False
        warn(
            "The database %r is a replica, so it fills nothing. Name its primary in AUTOCACHE['REPLICAS'].",
            alias,
        )
        return True

    def finish_fill(self, wants: list[Want]) -> None:
        """Query the database, and store what may be stored."""
        items: list[Item] = []
        try:
            if any(self.tokens.get(stamp) is None for stamp in wants[0].stamps) and len(wants) == 1:
                self.filling = False  # held
            self.counters.database_loads += 1
            for want, rows in zip(wants, self.source.load(wants, self), strict=True):
                want.entry, want.tier = Entry(rows), "database"
                if self.filling and want.storable and self.stamp(want, want.entry):
                    items += self.place(want, want.entry)
        finally:
            self.put(items)
        for want in wants:
            want.cached &= self.usable

    def stamp(self, want: Want, entry: Entry) -> bool:
        entry.stamps = tuple(dict.fromkeys(want.stamps))
        tokens = [token for stamp in entry.stamps if (token := self.tokens.get(stamp)) is not None]
        timeout = self.source.namespace.timeout()
        entry.name, entry.fingerprint, entry.tokens = want.name, self.source.fingerprint, tuple(tokens)
        entry.filled_at = time.time()
        entry.expires_at = inf if timeout is None else entry.filled_at + timeout
        return len(tokens) == len(entry.stamps)

    def place(self, want: Want, entry: Entry) -> list[Item]:
        # By table, since an entry's own stamps do not show that its row was inserted or that a member left.
        uncommitted = self.transaction is not None and self.transaction.touches(self.source.write_stamps)
        if uncommitted or not (self._may_share(entry) and self.can_share_fills()):
            if self.transaction is not None:
                self.transaction.keep(want.key, entry)
                want.cached = True
            return []
        if (item := item_for(want.key, entry)) is None:
            return []
        self.admit(want.key, entry)
        want.cached = True
        return [item]

    def put(self, items: list[Item]) -> None:
        claimed, self.claimed = self.claimed, None
        if not self.usable:
            if claimed is not None:
                with suppress(StoreError):
                    self.store.put((), claimed)
        elif items or claimed is not None:
            try:
                self.store.put(items, claimed)
            except StoreError:
                self.fail()
            else:
                self.counters.store_calls += bool(items)
                self.counters.stored_bytes += sum(len(item.data) for item in items)


def item_for(key: str, entry: Entry) -> Item | None:
    data = encode(entry)
    timeout = None if entry.expires_at == inf else entry.expires_at - entry.filled_at
    return None if data is None else Item(key, data, timeout)
