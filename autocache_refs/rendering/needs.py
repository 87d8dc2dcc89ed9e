"""What an output's entry depends on: the stamps in its own cache, and whatever has to be checked apart."""

from collections import Counter
from time import monotonic
from typing import Any

from django.conf import settings
from django.db import connections

from autocache_refs.entries.recording import OVERTAKEN, UNVOUCHED, CacheKey, Recording, Refusal
from autocache_refs.rendering.cache_values import Values
from autocache_refs.rendering.statements import take
from autocache_refs.schema.databases import database_for
from autocache_refs.store.base import Store, StoreError
from autocache_refs.store.entry import Entry, Row
from autocache_refs.store.stores import store_for
from autocache_refs.writing.recovery import ensure_trusted
from autocache_refs.writing.tracker import tracker_of

MAX_VALUES = 1000


class Needs:
    """An entry's one row, decoded."""

    def __init__(self, row: Row) -> None:
        self.output, self.databases, self.elsewhere, values, self.mirrored = row
        self.digests = {CacheKey(*key): digest for key, digest in values}
        self.values = [
            Values(alias, {key: digest for key, digest in self.digests.items() if key.alias == alias})
            for alias in {key.alias for key in self.digests}
        ]

    @staticmethod
    def row(output: Any, active: Recording) -> Row:
        databases = {alias: database_for(alias).fingerprint for alias in active.aliases}
        elsewhere = {
            store.alias: dict(each) for store, each in active.tokens.items() if store is not active.store
        }
        values = [(tuple(key), digest) for key, digest in active.values.items()]
        return output, databases, elsewhere, values, active.mirrored

    @staticmethod
    def of(entry: Entry) -> "Needs":
        if entry.decoded is None:
            entry.decoded = Needs(entry.rows[0])
        needs: Needs = entry.decoded
        return needs

    def is_from_these_databases(self) -> bool:
        return all(
            alias in connections.settings and database_for(alias).fingerprint == fingerprint
            for alias, fingerprint in self.databases.items()
        )

    def are_met(self, store: Store) -> bool:
        """Whether what the entry's own stamps cannot vouch for is unchanged."""
        try:
            self.require_trust(store)
            if self.elsewhere and not all(self._is_valid_in(*each) for each in self.elsewhere.items()):
                return False
        except StoreError:
            return False
        return all(values.are_unchanged() for values in self.values)

    def require_trust(self, store: Store) -> None:
        for alias in self.databases:
            if monotonic() >= store.trusted_until.get(alias, 0):
                ensure_trusted(store, database_for(alias), tracker_of(connections[alias]))

    def _is_valid_in(self, alias: str, tokens: dict[str, bytes]) -> bool:
        if alias not in settings.CACHES:
            return False
        open_now = (tracker_of(connections[each]).current() for each in self.databases)
        if any(transaction is not None and transaction.touches(tokens) for transaction in open_now):
            return False
        self.require_trust(store := store_for(alias))
        return _are_current(store, tokens)

    def report(self, active: Recording) -> None:
        for alias, tokens in self.elsewhere.items():
            active.depend(store_for(alias), tokens.items())
        for key, digest in self.digests.items():
            active.saw(key, digest)
        active.aliases.update(self.databases)


def _are_current(store: Store, tokens: dict[str, bytes]) -> bool:
    return store.fetch((), list(tokens)).tokens == list(tokens.values())


def write_stamp(stamp: str) -> str:
    realm, table, _ = stamp.split(":", 2)
    return f"{realm}:{table}:w"


def shorten(active: Recording) -> Refusal | None:
    """Where there are more stamps than are worth naming, let write stamps stand for the largest tables."""
    if len(active.values) > MAX_VALUES:
        return Refusal("it read too many keys from Django's cache", str(len(active.values)))
    for store, tokens in list(active.tokens.items()):
        if (excess := len(tokens) - store.max_members) <= 0:
            continue
        tables = set()
        for stamp, count in Counter(map(write_stamp, tokens)).most_common():
            if excess > 0 and count > 1:
                tables.add(stamp)
                excess -= count - 1
        narrow = {stamp: token for stamp, token in tokens.items() if write_stamp(stamp) in tables}
        # Taken late, they vouch for what was read only if nothing narrower has changed by then.
        try:
            if not take(active, store, sorted(tables)):
                return UNVOUCHED
            if not _are_current(store, narrow):
                return OVERTAKEN
        except StoreError:
            return UNVOUCHED
        for stamp in narrow.keys() - tables:
            del tokens[stamp]
    return None
