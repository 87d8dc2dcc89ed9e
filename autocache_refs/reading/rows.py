"""A row by its primary key, or by other fields that are unique together."""

from collections.abc import Iterator, Sequence
from typing import Any

from django.db.models import QuerySet

from autocache_refs.internals.queries import Compiled, convert, run
from autocache_refs.reading.namespace import Lookup, pk_parts
from autocache_refs.reading.source import Setting, Source, Stamper, Want
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.values import is_builtin, name_of, plain_value, prepared, underlying
from autocache_refs.store.entry import Row

# For these, the SQL of a lookup does not depend on the value.
_SIMPLE_KEYS = ("AutoField", "IntegerField", "CharField", "SlugField", "TextField", "UUIDField")
BIG, BIG_DIGITS = 10**19, 20


class RowSource(Source):
    """`label` is set for a model with no controller, whose rows are kept under another's keys."""

    def __init__(self, setting: Setting, label: str = "") -> None:
        super().__init__(setting)
        self.model, self.label = setting.shape.queryset.model, label
        self.fields = self.model._meta.pk_fields
        key = underlying(self.fields[0])
        simple = (
            len(self.fields) == 1 and is_builtin(type(key)) and key.get_internal_type().endswith(_SIMPLE_KEYS)
        )
        self.takes_int = simple and key.get_internal_type().endswith(_SIMPLE_KEYS[:2])
        self._int_head = (
            self.namespace.head_for(BIG_DIGITS, self.suffix) if self.takes_int and not label else None
        )
        self._reuses_sql = simple and not setting.variant
        self._sql: str | None = None
        self._owner = (
            [stamps_of(self.database.realm, self.namespace.model._meta.db_table).owned] if label else []
        )

    def locate(self, subject: Any) -> tuple[str, str]:
        if type(subject) is int and self._int_head is not None and -BIG < subject < BIG:
            name = str(subject)
            return f"{self._int_head}{name}{self.suffix}", name
        name = name_of(self.fields, pk_parts(self.model, subject))
        if self.label:
            subject = name = Lookup(f"{self.label}={name}")
        return self.namespace.key(subject, name, self.suffix), str(name)

    def locate_many(self, subjects: Sequence[Any]) -> tuple[list[str], list[str]]:
        head, suffix = self._int_head, self.suffix
        if head is None or set(map(type, subjects)) != {int} or max(map(abs, subjects)) >= BIG:
            return super().locate_many(subjects)
        names = list(map(repr, subjects))
        return [f"{head}{name}{suffix}" for name in names], names

    def prepare(self, want: Want, connection: Any) -> None:
        footprint = self.footprint
        want.identity = footprint.identity(want.value, connection)
        wide = [*footprint.generations(self.copy_for(want)), *self.shape.joined, *self._owner]
        want.stamps = [*wide, *footprint.row(want.identity)]

    def extra_stamps(self) -> list[str]:
        return [self.footprint.own.inserts]

    def load(self, wants: list[Want], stamper: Stamper) -> list[list[Row]]:
        connection = stamper.connection

        def several(batch: list[Want]) -> Iterator[tuple[str | None, Row]]:
            rows = Compiled(
                self.shape.queryset.filter(pk__in=[want.value for want in batch]), connection
            ).rows()
            positions = self.shape.pk_positions
            keys = [tuple(row[at] for at in positions) for row in rows]
            pks = convert(keys, [self.shape.columns[at] for at in positions], connection)
            for pk, row in zip(pks, rows, strict=True):
                yield self.footprint.identity(pk if len(pk) > 1 else pk[0], connection), row

        results = self.in_batches(
            wants, connection, lambda want: self._query(want.value, connection), several
        )
        for want, rows in zip(wants, results, strict=True):
            if not rows:
                want.stamps += self.extra_stamps()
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
        compiled = Compiled(self.shape.queryset.filter(pk=pk), connection)
        if tuple(compiled.params) == params:
            self._sql = compiled.sql
        return compiled.rows()


class UniqueSource(Source):
    """While a row keeps a unique value no other can take it, so a hit depends on that row alone."""

    def __init__(self, setting: Setting, fields: Sequence[Any], label: str = "") -> None:
        super().__init__(setting)
        self.fields, self.label = fields, f"{label}." if label else ""
        self._owner = stamps_of(self.database.realm, self.namespace.model._meta.db_table).owned

    def value_of(self, subject: Any) -> Any:
        return [plain_value(field, value) for field, value in zip(self.fields, subject, strict=True)]

    def locate(self, subject: Any) -> tuple[str, str]:
        pairs = zip(self.fields, self.value_of(subject), strict=True)
        name = self.label + ",".join(f"{field.name}={name_of((field,), (value,))}" for field, value in pairs)
        return self.namespace.key(Lookup(name), name, self.suffix), name

    def prepare(self, want: Want, connection: Any) -> None:
        want.stamps = [*self.footprint.generations(self.copy_for(want)), *self.shape.joined, self._owner]

    def extra_stamps(self) -> list[str]:
        return self.footprint.writes

    def load(self, wants: list[Want], stamper: Stamper) -> list[list[Row]]:
        return [self._load(want, stamper) for want in wants]

    def _load(self, want: Want, stamper: Stamper) -> list[Row]:
        connection, queryset = stamper.connection, self.shape.queryset
        lookups = {field.attname: value for field, value in zip(self.fields, want.value, strict=True)}
        if stamper.filling:
            unfiltered: Any = QuerySet(queryset.model, using=connection.alias).filter(**lookups).order_by()
            pks = list(unfiltered.values_list("pk", flat=True)[:2])
            if not pks:
                want.stamps += self.extra_stamps()
                return []
            stamps = self.footprint.row(self.footprint.identity(pks[0], connection))
            stamper.take(stamps)
            if len(pks) == 1 and (
                rows := Compiled(queryset.filter(**lookups).filter(pk=pks[0]), connection).rows()
            ):
                want.stamps += stamps
                return rows
        # Hidden by the manager, or changed just now.
        want.stamps += self.extra_stamps()
        return Compiled(queryset.filter(**lookups), connection).rows()
