"""Deciding that a cache may be trusted: nothing has failed to reach it, and any follower is keeping up."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Any

from django.db import Error

from autocache_refs.schema.aliases import realms_like
from autocache_refs.schema.databases import Database
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.store.base import Store, StoreError
from autocache_refs.support.logs import warn
from autocache_refs.support.scopes import renew_scope
from autocache_refs.writing import leases, outbox

# A realm and a table.
Target = tuple[str, str]


@dataclass
class Ledger:
    """What this process owes one cache. It does not rely on the outbox, which can fail too."""

    owed: dict[Target, object] = field(default_factory=dict)
    holds: deque[tuple[list[str], str]] = field(default_factory=lambda: deque(maxlen=100))
    written: set[Target] = field(default_factory=set)
    moves: int = 0


_ledgers: dict[str, Ledger] = {}


def ledger_of(store: Store) -> Ledger:
    return _ledgers.get(store.alias) or _ledgers.setdefault(store.alias, Ledger())


def owe(store: Store, targets: Iterable[Target]) -> None:
    # A new marker each time, so that paying an earlier debt for the same table does not settle this one.
    ledger_of(store).owed.update(dict.fromkeys(targets, object()))
    store.distrust()


def drop_tables(store: Store, targets: Iterable[Target]) -> None:
    spread = store.exact_spread()
    targets = [(each, table) for realm, table in targets for each in realms_like(realm)]
    store.drop([stamp for target in targets for stamp in stamps_of(*target).everything(spread)])


def pay(store: Store) -> None:
    """Deliver what this process owes. Raises StoreError if it still cannot."""
    ledger = ledger_of(store)
    if ledger.moves != store.moves:
        # The latest invalidations may have gone to a primary that had already been replaced.
        ledger.moves = store.moves
        ledger.owed.update(dict.fromkeys(ledger.written.copy(), object()))
    if owed := ledger.owed.copy():
        drop_tables(store, owed)
        for target, marker in owed.items():
            if ledger.owed.get(target) is marker:
                ledger.owed.pop(target, None)
    while ledger.holds:  # they would expire by themselves, but keep rows out of the cache until then
        try:
            stamps, holder = ledger.holds.popleft()
        except IndexError:
            break
        store.release(stamps, holder)


def ensure_trusted(store: Store, database: Database, tracker: Any) -> None:
    """Raises StoreError if the cache must not be read."""
    trusted, looked_at = store.trusted_until, monotonic()
    if looked_at < trusted.get(database.alias, 0):
        return
    leased_until = leases.leased_until(store, database, tracker.connection)
    if not store.can_fail:
        tracker.lookout.vouch_for(store)
        trusted[database.alias] = min(looked_at + store.config.RECOVERY_INTERVAL, leased_until)
        return
    connection, transaction = tracker.connection, tracker.current()
    if transaction is not None and transaction.checked.get(store.alias) is trusted:
        return
    if store.breaker.retry_at is not None:
        store.fetch((), [stamps_of(database.realm, "").writes])  # no use looking until the cache answers
    pay(store)
    tracker.lookout.vouch_for(store)
    try:
        ids, tables = outbox.read(connection, store.alias, in_transaction=transaction is not None)
    except Error as error:
        warn("Undelivered invalidations could not be read from the database %r: %r", database.alias, error)
        raise StoreError("Undelivered invalidations could not be read.") from error
    if ids:
        drop_tables(store, [(database.realm, table) for table in tables])
        tracker.when_committed(partial(outbox.delete, connection, ids))  # or they would stay locked
    tracker.state.check_again()
    renew_scope()  # another process may have applied the records a moment ago
    if tracker.visibility.has_snapshot():
        # It saw the records as they were when it began. That serves it, but others only for a while.
        if transaction is None:
            return
        transaction.checked[store.alias], looked_at = trusted, tracker.visibility.began_at
    until = max(trusted.get(database.alias, 0), looked_at + store.config.RECOVERY_INTERVAL)
    trusted[database.alias] = min(until, leased_until)
