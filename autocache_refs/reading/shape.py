"""What a manager's queryset selects, before it is narrowed to a row or a parent."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from autocache_refs.internals import queries
from autocache_refs.reading.blocking import may_block
from autocache_refs.reading.footprint import Footprint, Uncacheable, require_watched
from autocache_refs.reading.instances import Builder, own_copy
from autocache_refs.reading.sql import analyse
from autocache_refs.schema.databases import Database
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.tables import bare_name, watched
from autocache_refs.store.entry import Entry, dumps
from autocache_refs.support.keys import digest
from autocache_refs.support.resets import until_reset


class Layout:
    """What is the same for every queryset on one model and database."""

    def __init__(self, model: Any, database: Database, backend: str) -> None:
        self.footprint = Footprint(model, database.realm, backend)
        self.builder: Builder | None = None
        self.columns = repr(
            [
                (field.attname, field.column, field.get_internal_type(), type(field).__qualname__)
                for field in model._meta.concrete_fields
            ]
        )


layout_of = until_reset(Layout)


class Shape:
    def __init__(self, queryset: Any, database: Database, connection: Any, backend: str) -> None:
        """Raises Uncacheable."""
        if not queries.is_replayable(queryset):
            raise Uncacheable("its queryset class overrides how rows are found or returned")
        compiled = queries.Compiled(queryset, connection)
        if not compiled.sql:
            raise Uncacheable("")  # the ORM answers that without a query too
        try:
            params = dumps(tuple(compiled.params)).hex()
        except Exception as error:
            raise Uncacheable(f"its parameters cannot be compared ({error})") from None
        analysis = analyse(compiled.sql)
        if analysis.impurity:
            raise Uncacheable(
                f"its SQL contains {analysis.impurity}, whose result can change without a write"
            )
        layout = layout_of(queryset.model, database, backend)
        self.queryset, self.footprint, self.columns = queryset, layout.footprint, compiled.columns
        self.query = digest(compiled.sql + params)
        self.fingerprint = digest(
            f"{database.fingerprint} {queryset.model._meta.label} {layout.columns} {self.query} "
            f"{connection.Database.__name__} {connection.timezone_name}",
            8,
        )
        self.joined_tables = self._joined(analysis.tables, backend)
        self.joined = [stamps_of(database.realm, table).writes for table in self.joined_tables]
        self.pk_positions = [compiled.position(field) for field in queryset.model._meta.pk_fields]
        if queries.selects_only_fields(queryset):
            layout.builder = layout.builder or Builder(queryset.model, compiled.columns, connection)
            self.build = layout.builder.build  # type: ignore[method-assign]

    def _joined(self, quoted: list[str], backend: str) -> list[str]:
        """The tables read for more than the instance's own row."""
        names = Counter(map(bare_name, quoted)) - Counter(map(bare_name, self.footprint.tables))
        found = []
        for name in names:
            for table in [each.name for each in watched().by_bare_name.get(name, ())] or [name]:
                require_watched(table, backend)
                found.append(table)
        return found

    def build(self, entries: Iterable[Entry], db: str) -> list[Any]:
        """The instances of all these entries, in one list."""
        may_block()
        return [each for entry in entries for each in queries.replay(self.queryset, own_copy(entry.rows), db)]
