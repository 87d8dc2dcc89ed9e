"""One query with its values, and how its entry is loaded."""

from collections import Counter
from collections.abc import Sequence
from time import perf_counter
from typing import Any

from django.db import DEFAULT_DB_ALIAS, connections

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Loader, Read
from autocache_refs.internals.joins import Joins
from autocache_refs.internals.queries import run
from autocache_refs.internals.selects import Compilation
from autocache_refs.reading.keys import KeyName, ModelRegion, state_suffix
from autocache_refs.reading.model_stamps import Uncacheable, forgo_if_unwatchable
from autocache_refs.reading.queries.narrowing import Narrowing
from autocache_refs.reading.queries.parameters import own_copy
from autocache_refs.reading.queries.structures import Structure
from autocache_refs.schema.databases import Database, route_of
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.values import Unnameable
from autocache_refs.store.entry import Row
from autocache_refs.support.conf import config

TOO_LARGE = "its result is larger than AUTOCACHE['MAX_LIST_SIZE'] or ['MAX_RESULT_SIZE']"


class QueryLoader(Loader):
    region: ModelRegion
    reusable = False  # whether its outline and values find it, with no compiling
    size = 0  # in bytes, roughly
    _key: str | None = None

    def __init__(
        self,
        region: ModelRegion,
        database: Database,
        structure: Structure,
        compiler: Any,
        compilation: Compilation,
        tables: Counter[str],
        name: str,
        state: str,
    ) -> None:
        """`name` is a digest of the SQL and its parameters. Raises Uncacheable."""
        super().__init__(region, [database])
        connection = compiler.connection
        self.database, self.structure, self.name, self.tables = (
            database,
            structure,
            KeyName(f"?{name}"),
            list(tables),
        )
        self.sql, self.params = structure.shared(compilation.sql), own_copy(compilation.params)
        self.width = compiler.col_count if vars(compiler).get("has_extra_select") else None
        self.db, self.model = connection.alias, compiler.query.model
        self.fingerprint = (
            f"{database.fingerprint} {connection.Database.__name__} {connection.timezone_name}{state}"
        )
        self.write_stamps = [stamps_of(database.realm, table).writes for table in tables]
        self.narrowing = Narrowing(Joins(compiler, compilation), tables, connection, database.realm)
        self._suffix = state_suffix(state) + database.key_suffix
        self._key = None if region.keys_vary else self.key()
        self.unpaid = False  # whether it has been filled and not hit since

    def key(self) -> str:
        """Raises Uncacheable."""
        try:
            return self._key or self.region.key(self.name, self.name, self._suffix)
        except Unnameable:
            raise Uncacheable("its controller's make_key() takes nothing but primary keys") from None

    def prepare(self, read: Read) -> None:
        read.stamps = self.narrowing.certain(self.copy_for(read))

    def extra_stamps(self) -> Sequence[str]:
        return self.narrowing.possible()

    def load(self, reads: list[Read], fill: Fill) -> list[list[Row]]:
        (read,) = reads
        connection, structure = connections[self.database.alias], self.structure
        if reason := self._may_lag() or forgo_if_unwatchable(fill, connection, self.tables):
            structure.reason = reason
            fill.tokens.clear()
        structure.unstored = reason
        while (rows := self._attempt(read, fill, connection)) is None:
            pass
        self.region.counters.loaded([rows])
        return [rows]

    def _attempt(self, read: Read, fill: Fill, connection: Any) -> list[Row] | None:
        """None, once at most, if it turns out that the rows should have been probed for first."""
        structure, stamped = self.structure, fill.has(read.stamps)
        probed = self.narrowing.probe(connection) if stamped else None
        started = perf_counter()
        rows = run(connection, self.sql, self.params)
        structure.timed(perf_counter() - started)
        if self.width is not None:
            rows = [row[: self.width] for row in rows]
        if not _is_small(rows):
            read.storable = False
            structure.reason = structure.unstored = TOO_LARGE
            read.stamps += self.narrowing.witnesses
        elif stamped:
            if (remaining := self.narrowing.remaining(rows, probed, connection)) is None:
                return None
            fill.take_late(remaining, self.narrowing.witnesses)
            read.stamps += remaining
        return rows

    def _may_lag(self) -> str | None:
        """The compiler is told an alias, and not whether a router chose it as a replica."""
        alias = self.db
        if alias == DEFAULT_DB_ALIAS or alias != self.database.alias or alias in config().REPLICAS:
            return None
        read, write = route_of(self.model, None)
        if write == alias or (read == write == DEFAULT_DB_ALIAS):
            return None
        return f"{alias!r} may be a replica (map it to its primary, or to itself, in AUTOCACHE['REPLICAS'])"


def _is_small(rows: list[Row]) -> bool:
    settings = config()
    if len(rows) > settings.MAX_LIST_SIZE:
        return False
    return sum(map(_size, rows)) <= settings.MAX_RESULT_SIZE


def _size(values: Any) -> int:
    """Text and bytes by their length, and anything else as eight bytes."""
    size = 0
    for value in values:
        kind = type(value)
        if kind is str or kind is bytes or kind is memoryview:
            size += len(value)
        elif kind is list or kind is dict:
            size += len(repr(value))
        else:
            size += 8
    return size
