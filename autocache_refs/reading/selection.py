"""What a manager's queryset selects on one database, before it is narrowed to a row or a parent."""

from collections.abc import Iterable
from typing import Any

from django.db import connections

from autocache_refs.internals import queries
from autocache_refs.internals.selects import Columns, tracing
from autocache_refs.reading.instances import Builder, own_rows
from autocache_refs.reading.keys import ModelRegion, state_suffix
from autocache_refs.reading.model_stamps import Uncacheable, model_stamps, require_watched, tables_read
from autocache_refs.schema.databases import Database
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.store.entry import Entry, dumps
from autocache_refs.support.blocking import may_block
from autocache_refs.support.keys import digest
from autocache_refs.support.resets import until_reset


@until_reset
def _builder(model: Any, alias: str) -> Builder:
    return Builder(model, connections[alias])


@until_reset
def _columns(model: Any) -> str:
    fields = model._meta.concrete_fields
    return repr(
        [(each.attname, each.column, each.get_internal_type(), type(each).__qualname__) for each in fields]
    )


class Selection:
    def __init__(
        self, region: ModelRegion, queryset: Any, database: Database, db: str, state: str, *, varies: bool
    ) -> None:
        """`db` is the alias that instances report, which may be a replica's. Raises Uncacheable.

        `state` is what chooses the rows on the connection, such as a tenant's schema.
        """
        connection: Any = connections[database.alias]
        backend = region.store.alias
        if not queries.is_replayable(queryset):
            raise Uncacheable("its queryset class overrides how rows are found or returned")
        with tracing(connection) as trace:
            compiled = queries.Compiled(queryset, connection)
        self.pure = trace.pure
        if not compiled.sql:
            raise Uncacheable("")  # the ORM answers that without a query too
        try:
            params = dumps(tuple(compiled.params)).hex()
        except Exception as error:
            raise Uncacheable(f"its parameters cannot be compared ({error})") from None
        self.region, self.database, self.db, self.varies = region, database, db, varies
        self.queryset, self.columns = queryset, compiled.columns
        self.stamps = model_stamps(queryset.model, database.realm, backend)
        self.query = digest(compiled.sql + params)
        self.key_suffix = (
            (f":~{digest(self.query, 8)}" if varies else "") + state_suffix(state) + database.key_suffix
        )
        self.fingerprint = digest(
            f"{database.fingerprint} {queryset.model._meta.label} {_columns(queryset.model)} {self.query} "
            f"{connection.Database.__name__} {connection.timezone_name}{state}",
            8,
        )
        # Those that are read for more than the instance's own row.
        self.joined_tables = list(
            tables_read(compiled.sql, compiled.params, trace.aliases, self.stamps.tables)
        )
        for table in self.joined_tables:
            require_watched(table, backend)
        self.joined = [stamps_of(database.realm, table).writes for table in self.joined_tables]
        self.tables = [*self.stamps.tables, *self.joined_tables]
        self.pk_positions = [compiled.position(field) for field in queryset.model._meta.pk_fields]
        if queries.selects_only_fields(queryset):
            builder = _builder(queryset.model, database.alias)
            self.build, self.copy_only = builder.build, builder.copy_only  # type: ignore[method-assign]
        else:
            self._known = Columns(compiled.compiler)

    def copy_only(self, entry: Entry, db: str) -> Any:
        return None

    def build(self, entries: Iterable[Entry], db: str) -> list[Any]:
        """The instances of all these entries, in one list."""
        may_block()
        return [
            each
            for entry in entries
            for each in queries.replay(self.queryset, own_rows(entry), db, self._known)
        ]
