"""What the follower tells each cache. One that fails does not keep the others from being told."""

from math import inf
from time import monotonic

from django.db import close_old_connections

from autocache_refs.operations.following.backlog import Drops
from autocache_refs.operations.following.heartbeat import Beat
from autocache_refs.schema.aliases import realms_like
from autocache_refs.schema.databases import Database
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.tables import Table, watched
from autocache_refs.store.base import Store, StoreError
from autocache_refs.store.stores import store_for
from autocache_refs.writing import leases

# The same for every follower, so that one can release what its predecessor held.
HOLDER = "f" * 16


class Cache:
    def __init__(self, store: Store, database: Database) -> None:
        self.store, self.database = store, database
        self.tables = {table for table in watched().tables.values() if store.alias in table.backends}
        self.owed = set(self.tables)  # those of which it may have missed a write
        self.leased_until = -inf
        self._moves = store.moves
        self._held: set[Table] = set()

    def _stamps(self, drops: Drops) -> list[str]:
        realm, spread = self.database.realm, self.store.exact_spread()
        found = [
            stamp
            for table, stamps in drops.items()
            if table in self.tables
            for stamp in (stamps_of(realm, table.name).everything(spread) if stamps is None else stamps)
        ]
        return [each + stamp.removeprefix(realm) for each in realms_like(realm) for stamp in found]

    def drop(self, drops: Drops) -> None:
        """After a failure it is left alone until the next renewal, so that it delays no other cache."""
        try:
            if not self.owed:
                if stamps := self._stamps(drops):
                    self.store.drop(stamps)
                return
        except StoreError:
            self._failed()
        self.owed |= self.tables.intersection(drops)

    def owe_everything(self) -> None:
        self.owed = set(self.tables)

    def _failed(self) -> None:
        if self.store.in_database:
            close_old_connections()

    def renew(self, beat: Beat) -> bool:
        """Everything that came before the beat must have been given to `drop`."""
        store, unfollowed = self.store, beat.findings.unfollowed
        held = self.tables.intersection(unfollowed)
        try:
            store.fetch((), [stamps_of(self.database.realm, "").writes])  # finds a new primary, if any
            if self._moves != store.moves:  # the latest drops may have gone to the old one
                self._moves = store.moves
                self.owe_everything()
            if released := (self._held | self.owed) - held:
                store.release(self._stamps(dict.fromkeys(released)), HOLDER)
            if held:  # readers who meet a hold use the database and store nothing
                store.hold(self._stamps(dict.fromkeys(held)), HOLDER)
            self.owed, self._held = set(), held
            if monotonic() >= beat.began + leases.LEASE:
                return False
            reasons = {table.name: unfollowed[table] for table in held}
            lease = leases.lease_item(store, self.database, beat.moment, reasons)
            store.put([lease, leases.note_item(store, self.database)], None)
        except StoreError:
            self._failed()
            return False
        self.leased_until = beat.began + leases.LEASE
        return True

    def explain(self, state: str, reason: str) -> None:
        """Say why there is no lease, and give up any that this follower has."""
        items = [leases.note_item(self.store, self.database, state, reason)]
        if monotonic() < self.leased_until:  # later on, the one in the cache may be another follower's
            items.append(leases.revocation_item(self.store, self.database))
        self.leased_until = -inf
        try:
            self.store.put(items, None)
        except StoreError:
            self._failed()


def caches_of(database: Database) -> list[Cache]:
    aliases = sorted({alias for table in watched().tables.values() for alias in table.backends})
    return [Cache(store_for(alias), database) for alias in aliases]
