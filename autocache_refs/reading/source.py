"""One kind of entry, for one queryset and database: how it is named, stamped and loaded."""

import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Protocol

from django.db import connections

from autocache_refs.reading.blocking import may_block
from autocache_refs.reading.namespace import Namespace, variant_suffix
from autocache_refs.reading.shape import Shape
from autocache_refs.schema.databases import Database
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry, Row
from autocache_refs.support.conf import config
from autocache_refs.support.counters import observers
from autocache_refs.support.scopes import current_scope
from autocache_refs.writing.tracker import writers

MAX_BATCH = 10_000


@dataclass(slots=True, eq=False)
class Want:
    """One entry that a read needs."""

    value: Any
    name: str
    key: str
    identity: str | None = None
    stamps: list[str] = field(default_factory=list)  # those it is known to depend on so far
    seen: bytes = b""  # the checksum of what the cache had under the key
    entry: Entry | None = None
    tier: str = "database"  # where the answer came from
    storable: bool = True
    cached: bool = False  # set once a fill has been stored


class Stamper(Protocol):
    """Takes stamps for a fill. Each must be taken before the query whose rows it vouches for."""

    connection: Any
    filling: bool  # false when nothing will be stored, so that members need not be looked up

    def take(self, stamps: Iterable[str]) -> object: ...


@dataclass(frozen=True)
class Setting:
    """All that a source is built from."""

    namespace: Namespace
    shape: Shape
    database: Database
    db: str  # the alias that instances report, which may be a replica's
    variant: str = ""  # set for a manager other than the plain one
    is_volatile: Callable[[], bool] = lambda: False


class Source(ABC):
    # The columns that tell apart the wants of one batch.
    fields: Sequence[Any] = ()

    def __init__(self, setting: Setting, suffix: str = "") -> None:
        self.setting, self.namespace, self.shape = setting, setting.namespace, setting.shape
        self.database, self.db, self.footprint = setting.database, setting.db, setting.shape.footprint
        self.suffix = suffix + variant_suffix(setting.variant) + setting.database.key_suffix
        self.fingerprint = setting.shape.fingerprint + suffix
        self.build = setting.shape.build
        self.write_stamps = [*self.footprint.writes, *self.shape.joined]  # of every table that a fill reads
        self.partition, self.store = self.namespace.partition, self.namespace.store
        self.db_settings = connections.settings[self.database.alias]
        self.db_name = self.db_settings["NAME"]
        self._alias, self._max_lag = self.database.alias, config().LOCAL_MAX_LAG

    def peek(self, key: str, name: str) -> Entry | None:
        """The fastest path: a local entry, where no transaction has to be considered."""
        partition = self.partition
        if partition is None or writers or observers:
            return None
        now, scope, synced_at = monotonic(), current_scope.get(), partition.tier.synced_at
        if now >= self.store.trusted_until.get(self._alias, 0):
            return None
        if (scope is None or synced_at <= scope.since or now - synced_at >= self._max_lag) and not (
            key in partition.slots and self._catch_up(now)
        ):
            return None
        entry = partition.get(key, now)
        if entry is None or entry.name != name or entry.fingerprint != self.fingerprint:
            return None
        return entry

    def peek_many(self, keys: list[str], names: list[str]) -> list[Entry] | None:
        """All of these entries from the local tier, or None."""
        partition, fingerprint = self.partition, self.fingerprint
        if partition is None or not keys or (first := self.peek(keys[0], names[0])) is None:
            return None
        if len(keys) == 1:
            return [first]
        entries = [first, *partition.get_all(keys[1:], monotonic())]
        found = [entry.name for entry in entries if entry.fingerprint == fingerprint]
        return entries if found == names else None

    def _catch_up(self, now: float) -> bool:
        may_block()
        if not self.database.is_behind(connections[self._alias]):
            return False
        try:
            self.store.fetch((), ())
        except StoreError:
            return False
        # Trust is withdrawn if that found another server in the old one's place.
        return self._alias in self.store.trusted_until and self.store.caught_up_since(now)

    def copy_for(self, want: Want) -> int:
        spread = self.store.spread
        return zlib.crc32(want.name.encode()) % spread if spread > 1 else 0

    @abstractmethod
    def locate(self, subject: Any) -> tuple[str, str]:
        """The key and name of a subject's entry. Raises Unnameable."""

    def locate_many(self, subjects: Sequence[Any]) -> tuple[list[str], list[str]]:
        located = list(map(self.locate, subjects))
        return [key for key, _ in located], [name for _, name in located]

    def value_of(self, subject: Any) -> Any:
        """What a query compares its column with."""
        return subject

    def want(self, subject: Any, located: tuple[str, str] | None = None) -> Want:
        key, name = located or self.locate(subject)
        return Want(self.value_of(subject), name, key)

    @abstractmethod
    def prepare(self, want: Want, connection: Any) -> None:
        """Set the identity, and the stamps that are known without a query."""

    def extra_stamps(self) -> list[str]:
        """Stamps to take before any query, which only some results turn out to depend on."""
        return []

    @abstractmethod
    def load(self, wants: list[Want], stamper: Stamper) -> list[list[Row]]:
        """Query each want's rows, and complete its stamps."""

    def in_batches(
        self,
        wants: list[Want],
        connection: Any,
        one: Callable[[Want], list[Any]],
        several: Callable[[list[Want]], Iterable[tuple[str | None, Any]]],
    ) -> list[list[Any]]:
        """Run one query for as many wants as its rows can be sorted back into, by identity."""
        if len(wants) == 1:
            return [one(wants[0])]
        shared = Counter(want.identity for want in wants)
        distinct = [want for want in wants if want.identity is not None and shared[want.identity] == 1]
        size = (connection.features.max_query_params or MAX_BATCH) // max(len(self.fields), 1)
        found: dict[str | None, list[Any]] = {}
        for at in range(0, len(distinct), size):
            batch: dict[str | None, list[Any]] = {want.identity: [] for want in distinct[at : at + size]}
            results = list(several(distinct[at : at + size]))
            # Otherwise the collation matched something unforeseen, and each is asked for by itself.
            if all(identity in batch for identity, _ in results):
                for identity, row in results:
                    batch[identity].append(row)
                found |= batch
        return [found[want.identity] if want.identity in found else one(want) for want in wants]
