"""What the loaders of rows and of lists have in common."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from django.db import connections

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Loader, Read
from autocache_refs.entries.modes import read_entries
from autocache_refs.entries.tiers import local_entries
from autocache_refs.reading.keys import ModelRegion
from autocache_refs.reading.model_stamps import Uncacheable, forgo_if_unwatchable
from autocache_refs.reading.selection import Selection
from autocache_refs.schema.values import Unnameable, is_decided_by_value
from autocache_refs.store.entry import Entry, Row

MAX_BATCH = 10_000


class ModelLoader(Loader):
    region: ModelRegion

    def __init__(self, selection: Selection, fields: Sequence[Any], suffix: str = "") -> None:
        """`fields` are those that a read gives values for. Raises Uncacheable."""
        for field in fields:
            if not is_decided_by_value(field):
                raise Uncacheable(f"{field} has lookups or prepares values in a way of its own")
        super().__init__(selection.region, [selection.database])
        self.selection, self.database, self.stamps = selection, selection.database, selection.stamps
        self.fields, self.tables = fields, selection.tables
        self.db, self.build, self.copy_only = selection.db, selection.build, selection.copy_only
        self.suffix, self.fingerprint = suffix + selection.key_suffix, selection.fingerprint + suffix
        self.write_stamps: list[str] = [*self.stamps.writes, *selection.joined]
        self.db_settings = connections.settings[self.database.alias]
        self.db_name = self.db_settings["NAME"]

    @property
    def connection(self) -> Any:
        return connections[self.database.alias]

    def entries(self, subjects: Sequence[Any]) -> list[Entry] | None:
        """An entry for each subject, or None if one of them cannot be named in a key."""
        try:
            keys, names = self.locate_many(subjects)
        except Unnameable:
            return None
        if (entries := local_entries(self, keys, names)) is not None:
            self.region.counters.local_hits += len(entries)
            return entries
        located = list(zip(keys, names, strict=True))
        reads = {
            where: self.read_of(subject, where) for where, subject in zip(located, subjects, strict=True)
        }
        found = dict(zip(reads, read_entries(self, list(reads.values())), strict=True))
        return [found[where] for where in located]

    def load(self, reads: list[Read], fill: Fill) -> list[list[Row]]:
        connection = self.connection
        forgo_if_unwatchable(fill, connection, self.tables)
        results = self.query(reads, fill, connection)
        self.region.counters.loaded(results)
        return results

    @abstractmethod
    def query(self, reads: list[Read], fill: Fill, connection: Any) -> list[list[Row]]: ...

    @abstractmethod
    def locate(self, subject: Any) -> tuple[str, str]:
        """The key and name of a subject's entry. Raises Unnameable."""

    def locate_many(self, subjects: Sequence[Any]) -> tuple[list[str], list[str]]:
        located = list(map(self.locate, subjects))
        return [key for key, _ in located], [name for _, name in located]

    def value_of(self, subject: Any) -> Any:
        """What a query compares its column with."""
        return subject

    def read_of(self, subject: Any, located: tuple[str, str] | None = None) -> Read:
        key, name = located or self.locate(subject)
        return Read(self.value_of(subject), name, key)

    def in_batches(
        self,
        reads: list[Read],
        connection: Any,
        one: Callable[[Read], list[Any]],
        several: Callable[[list[Read]], Iterable[tuple[str | None, Any]]],
    ) -> list[list[Any]]:
        """Run one query for as many reads as its rows can be sorted back into, by identity."""
        if len(reads) == 1:
            return [one(reads[0])]
        shared = Counter(read.identity for read in reads)
        distinct = [read for read in reads if read.identity is not None and shared[read.identity] == 1]
        size = (connection.features.max_query_params or MAX_BATCH) // max(len(self.fields), 1)
        found: dict[str | None, list[Any]] = {}
        for at in range(0, len(distinct), size):
            batch: dict[str | None, list[Any]] = {read.identity: [] for read in distinct[at : at + size]}
            results = list(several(distinct[at : at + size]))
            # Otherwise the collation matched something unforeseen, and each is asked for by itself.
            if all(identity in batch for identity, _ in results):
                for identity, row in results:
                    batch[identity].append(row)
                found |= batch
        return [found[read.identity] if read.identity in found else one(read) for read in reads]
