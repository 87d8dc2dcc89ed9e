"""A row by its primary key, or by other fields that are unique together."""

from collections.abc import Iterator, Sequence
from typing import Any

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Read
from autocache_refs.internals.queries import Compiled, convert, run
from autocache_refs.reading.keys import KeyName, pk_parts
from autocache_refs.reading.model_loader import ModelLoader
from autocache_refs.reading.selection import Selection
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.values import is_builtin, lookup_name_of, plain_value, prepared, underlying
from autocache_refs.store.entry import Row

# For these, the SQL of a lookup does not depend on the value.
_SIMPLE_KEYS = ("AutoField", "IntegerField", "CharField", "SlugField", "TextField", "UUIDField")
BIG, BIG_DIGITS = 10**19, 20


def identities_of(rows: list[Row], selection: Selection, connection: Any) -> list[str | None]:
    """The pk of each row that a selection's query returned, as stamps spell it."""
    positions = selection.pk_positions
    keys = [tuple(row[at] for at in positions) for row in rows]
    pks = convert(keys, [selection.columns[at] for at in positions], connection)
    return [selection.stamps.identity(pk if len(pk) > 1 else pk[0], connection) for pk in pks]


def take_after_query(fill: Fill, stamps: list[str], witnesses: Sequence[str]) -> bool:
    """Take the stamps of rows that a query has returned. False if it has to be run again.

    That is when a write to the table came in between. The stamps are then taken for the second
    query, so that writes to other rows cannot keep an entry out of the cache.
    """
    fill.take_late(stamps, witnesses)
    if not fill.tokens or all(stamp in fill.tokens for stamp in stamps):
        return True
    fill.take(stamps)
    return not fill.tokens


class RowLoader(ModelLoader):
    """`label` is set for a model with no controller, whose rows are kept under another's keys."""

    def __init__(self, selection: Selection, label: str = "") -> None:
        self.model, self.label = selection.queryset.model, label
        super().__init__(selection, self.model._meta.pk_fields)
        key = underlying(self.fields[0])
        simple = (
            len(self.fields) == 1 and is_builtin(type(key)) and key.get_internal_type().endswith(_SIMPLE_KEYS)
        )
        self.takes_int = simple and key.get_internal_type().endswith(_SIMPLE_KEYS[:2])
        self._int_head = (
            self.region.head_for(BIG_DIGITS, self.suffix) if self.takes_int and not label else None
        )
        self._reuses_sql = simple and not selection.varies
        self._sql: str | None = None
        self._owner = (
            [stamps_of(self.database.realm, self.region.model._meta.db_table).owned] if label else []
        )

    def locate(self, subject: Any) -> tuple[str, str]:
        if type(subject) is int and self._int_head is not None and -BIG < subject < BIG:
            name = str(subject)
            return f"{self._int_head}{name}{self.suffix}", name
        name = lookup_name_of(self.fields, pk_parts(self.model, subject))
        if self.label:
            subject = name = KeyName(f"{self.label}={name}")
        return self.region.key(subject, name, self.suffix), str(name)

    def locate_many(self, subjects: Sequence[Any]) -> tuple[list[str], list[str]]:
        head, suffix = self._int_head, self.suffix
        if head is None or set(map(type, subjects)) != {int} or max(map(abs, subjects)) >= BIG:
            return super().locate_many(subjects)
        names = list(map(repr, subjects))
        return [f"{head}{name}{suffix}" for name in names], names

    def prepare(self, read: Read) -> None:
        stamps = self.stamps
        read.identity = stamps.identity(read.value, self.connection)
        wide = [*stamps.generations(self.copy_for(read)), *self.selection.joined, *self._owner]
        read.stamps = [*wide, *stamps.row(read.identity)]

    def extra_stamps(self) -> list[str]:
        return [self.stamps.own.inserts]

    def query(self, reads: list[Read], fill: Fill, connection: Any) -> list[list[Row]]:
        def several(batch: list[Read]) -> Iterator[tuple[str | None, Row]]:
            rows = Compiled(
                self.selection.queryset.filter(pk__in=[read.value for read in batch]), connection
            ).rows()
            yield from zip(identities_of(rows, self.selection, connection), rows, strict=True)

        results = self.in_batches(
            reads, connection, lambda read: self._query(read.value, connection), several
        )
        for read, rows in zip(reads, results, strict=True):
            if not rows:
                read.stamps += self.extra_stamps()
        return results

    def _query(self, pk: Any, connection: Any) -> list[Row]:
        """Compiling costs more than the query itself, so the SQL is kept where that is safe."""
        field = underlying(self.fields[0])
        params = (prepared(field, pk, connection),) if self._reuses_sql else None
        if params and self.takes_int:
            low, high = connection.ops.integer_field_range(field.get_internal_type())
            if (low is not None and params[0] < low) or (high is not None and params[0] > high):
                return []
        if params and self._sql:
            return run(connection, self._sql, params)
        compiled = Compiled(self.selection.queryset.filter(pk=pk), connection)
        if tuple(compiled.params) == params:
            self._sql = compiled.sql
        return compiled.rows()


class UniqueLoader(ModelLoader):
    """While a row keeps a unique value no other can take it, so a hit depends on that row alone."""

    def __init__(self, selection: Selection, fields: Sequence[Any], label: str = "") -> None:
        super().__init__(selection, fields)
        self.label = f"{label}." if label else ""
        self._owner = stamps_of(self.database.realm, self.region.model._meta.db_table).owned

    def value_of(self, subject: Any) -> Any:
        return [plain_value(field, value) for field, value in zip(self.fields, subject, strict=True)]

    def locate(self, subject: Any) -> tuple[str, str]:
        pairs = zip(self.fields, self.value_of(subject), strict=True)
        name = self.label + ",".join(
            f"{field.name}={lookup_name_of((field,), (value,))}" for field, value in pairs
        )
        return self.region.key(KeyName(name), name, self.suffix), name

    def prepare(self, read: Read) -> None:
        read.stamps = [*self.stamps.generations(self.copy_for(read)), *self.selection.joined, self._owner]

    def extra_stamps(self) -> list[str]:
        return self.stamps.writes

    def query(self, reads: list[Read], fill: Fill, connection: Any) -> list[list[Row]]:
        return [self._query(read, fill, connection) for read in reads]

    def _query(self, read: Read, fill: Fill, connection: Any) -> list[Row]:
        lookups = {field.attname: value for field, value in zip(self.fields, read.value, strict=True)}
        compiled = Compiled(self.selection.queryset.filter(**lookups), connection)
        rows = compiled.rows()
        if fill.has(read.stamps) and len(found := set(identities_of(rows, self.selection, connection))) == 1:
            stamps = self.stamps.row(*found)
            if not take_after_query(fill, stamps, self.extra_stamps()) and fill.has(stamps):
                rows = compiled.rows()
            if found == set(identities_of(rows, self.selection, connection)):
                read.stamps += stamps
                return rows
        # Absent, hidden by the manager, or changed just now.
        read.stamps += self.extra_stamps()
        return rows
