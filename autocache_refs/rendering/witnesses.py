"""Vouching for output that opened a transaction with a snapshot, as ATOMIC_REQUESTS does on SQLite.

The stamps of its reads were taken after the snapshot, and so prove nothing. But if each table's write stamp
was taken before the transaction began, and is unchanged at the end, the snapshot had missed no write.
"""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from threading import Lock

from django.db import connections

from autocache_refs.entries.recording import OVERTAKEN, SNAPSHOT, UNVOUCHED, Recording, Refusal
from autocache_refs.rendering.needs import write_stamp
from autocache_refs.schema.databases import database_for
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.tables import watched
from autocache_refs.store.base import Store, StoreError
from autocache_refs.writing.tracker import tracker_of

MAX_GROUPS = 5000

Stamps = dict[Store, set[str]]
Tokens = dict[Store, dict[str, bytes | None]]


class Witnesses:
    """By group, the write stamps that earlier renderings turned out to need."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._groups: OrderedDict[str, Stamps] = OrderedDict()

    def take(self, group: str, guess: Callable[[], Stamps]) -> Tokens:
        taken: Tokens = {}
        for store, stamps in (self._groups.get(group) or guess()).items():
            with suppress(StoreError):
                names = list(stamps)
                taken[store] = dict(zip(names, store.take(names, None, None)[0], strict=True))
        return taken

    def objection(self, group: str, taken: Tokens, active: Recording) -> Refusal | None:
        # One that is still open, or a connection that reads what is not committed.
        if not all(tracker_of(connections[alias]).visibility.sees_latest() for alias in active.aliases):
            return SNAPSHOT
        needed = {store: set(map(write_stamp, tokens)) for store, tokens in active.tokens.items()}
        self._learn(group, needed)
        for store, stamps in needed.items():
            names, before = list(stamps), taken.get(store, {})
            if not stamps <= before.keys():
                return SNAPSHOT._replace(lasting=False)
            try:
                now = store.fetch((), names).tokens
            except StoreError:
                return UNVOUCHED
            if None in now or list(now) != [before[name] for name in names]:
                return OVERTAKEN
        return None

    def _learn(self, group: str, needed: Stamps) -> None:
        with self._lock:
            known = self._groups.pop(group, {})
            self._groups[group] = known | {
                store: stamps | known.get(store, set()) for store, stamps in needed.items()
            }
            if len(self._groups) > MAX_GROUPS:
                self._groups.popitem(last=False)


def for_atomic_requests(store: Store) -> Stamps:
    """Those of every table, where it is known beforehand that each view has a snapshot."""
    realms = {
        database_for(alias).realm
        for alias, options in connections.settings.items()
        if options["ATOMIC_REQUESTS"] and connections[alias].vendor == "sqlite"
    }
    if not realms:
        return {}
    tables = [table.name for table in watched().tables.values() if store.alias in table.backends]
    return {store: {stamps_of(realm, table).writes for realm in realms for table in tables}}
