"""Telling the caches about one commit: a hold before it, a release after it."""

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from django.conf import settings

from autocache_refs.schema.aliases import realms_like
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.store.base import NotSent, Store, StoreError
from autocache_refs.store.stores import store_for
from autocache_refs.support.counters import counters_for
from autocache_refs.writing import outbox, recovery
from autocache_refs.writing.changes import Change


class Parcel:
    """The changes that one cache must hear of."""

    def __init__(self, store: Store, realm: str) -> None:
        self.store, self.realm = store, realm
        self.changes: list[Change] = []
        self.stamps: list[str] = []
        self.held = self.recorded = self.unanswered = False

    def send(self, step: Any, holder: str) -> bool:
        store = self.store
        try:
            self.stamps = self.stamps or self._stamps(store.exact_spread())
            step(self.stamps, holder)
        except StoreError as error:
            self.unanswered |= not isinstance(error, NotSent)
            counters_for(self.changes[0].table.label, store.alias).cache_errors += 1
            return False
        finally:
            if store.tier is not None:
                store.tier.drop(self.stamps or self._stamps(1))
        return True

    def _stamps(self, spread: int) -> list[str]:
        found: set[str] = set()
        for change in self.changes:
            whole = change.stamps is None
            found.update(
                stamps_of(self.realm, change.table.name).everything(spread) if whole else change.stamps or ()
            )
        if len(realms := realms_like(self.realm)) > 1:
            found = {realm + stamp.removeprefix(self.realm) for stamp in found for realm in realms}
        return sorted(found)

    def count(self) -> None:
        for change in self.changes:
            counters = counters_for(change.table.label, self.store.alias)
            counters.delete_calls += 1
            counters.deleted_bytes += sum(map(len, change.stamps or self._stamps(1)[:2]))

    def record(self, connection: Any, in_transaction: bool) -> None:
        tables = {change.table.name for change in self.changes}
        self.recorded = outbox.record(connection, self.store.alias, tables, in_transaction=in_transaction)


class Delivery:
    def __init__(self, connection: Any, realm: str, changes: Iterable[Change]) -> None:
        self.connection = connection
        self.holder = os.urandom(8).hex()
        parcels: dict[str, Parcel] = {}
        for change in changes:
            for alias in change.table.backends:
                if alias not in parcels:
                    if alias not in settings.CACHES:  # a test changed the setting in mid-transaction
                        continue
                    parcels[alias] = Parcel(store_for(alias), realm)
                parcels[alias].changes.append(change)
        self.parcels = list(parcels.values())
        self.uses_database = any(parcel.store.in_database for parcel in self.parcels)

    def hold(self, *, in_transaction: bool) -> None:
        for parcel in self.parcels:
            parcel.held = parcel.send(parcel.store.hold, self.holder)
            if not parcel.held and in_transaction:
                parcel.record(self.connection, True)  # commits with the write, or not at all

    def forget_records(self) -> None:
        """The commit failed, so what was recorded in its transaction may be gone."""
        for parcel in self.parcels:
            parcel.recorded = False

    def release(self, *, in_doubt: bool = False, in_transaction: bool = False) -> bool:
        """Whether every cache was reached. If the commit may yet happen, holds are left to expire."""
        delivered = True
        for parcel in self.parcels:
            store = parcel.store
            if in_doubt and parcel.held and not store.in_database:
                continue
            targets = [(parcel.realm, change.table.name) for change in parcel.changes]
            ledger = recovery.ledger_of(store)
            if parcel.send(store.release, self.holder):
                parcel.count()
                if ledger.owed or ledger.moves != store.moves:
                    with suppress(StoreError):
                        recovery.pay(store)
                ledger.written.update(targets)
                continue
            delivered = False
            if not parcel.recorded:
                parcel.record(self.connection, in_transaction)
            # Only so many are remembered, so holds that were never sent must not displace those that were.
            if parcel.stamps and (parcel.held or parcel.unanswered):
                ledger.holds.append((parcel.stamps, self.holder))
            recovery.owe(store, targets)
        return delivered
