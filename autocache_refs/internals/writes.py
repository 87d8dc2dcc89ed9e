"""What an ORM write is about to do, read from its compiler.

Every ORM write, with or without a signal, passes through one of three compilers. This only
describes the statement: one that reaches the database undescribed is treated as raw SQL.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from math import prod
from typing import Any, Protocol

from django.db.models import Model
from django.db.models.constants import OnConflict

from autocache_refs.internals.conditions import MAX_VALUES, Values, conjuncts, is_expression, pinned_by


class OrmWrite:
    """Values are as the driver gets them. None stands for "cannot tell"."""

    inserts = upserts = deletes = False
    created: Sequence[Model] = ()

    def __init__(self, compiler: Any) -> None:
        self.query, self.connection = compiler.query, compiler.connection
        self.model = self.query.get_meta().concrete_model
        self.table: str = self.model._meta.db_table
        self.wheres: list[Any] = []
        self.params: list[Any] = []  # of each of its statements

    def matched(self, columns: Sequence[str]) -> Values | None:
        """The values that these columns have in every existing row that may change."""
        for where in self.wheres:
            pinned = (pinned_by(each, self.connection) for each in conjuncts(where))
            found = {
                tuple(field.column for field in each.fields): each.values
                for each in pinned
                if each is not None and each.alias == self.table
            }
            if tuple(columns) in found:
                return found[tuple(columns)]
            parts = [found[column,] for column in columns if (column,) in found]
            if len(parts) == len(columns) and prod(map(len, parts)) <= MAX_VALUES:
                return [sum(each, ()) for each in product(*parts)]
        return None

    def assigned(self, column: str) -> list[Any] | None:
        """The values that this column may be given."""
        return []

    def matched_nothing(self, cursor: Any) -> bool:
        """Once it has run."""
        return False

    def _saved(self, field: Any, values: list[Any]) -> list[Any] | None:
        values = [each.prepare_database_save(field) if isinstance(each, Model) else each for each in values]
        # The second name replaces the first in Django 6.1. Either may change the value in SQL.
        has_placeholder = hasattr(field, "get_placeholder") or hasattr(field, "get_placeholder_sql")
        if len(values) > MAX_VALUES or has_placeholder or any(map(is_expression, values)):
            return None
        return [field.get_db_prep_save(value, self.connection) for value in values]


class Insert(OrmWrite):
    inserts = True

    def __init__(self, compiler: Any) -> None:
        super().__init__(compiler)
        self.created, self.upserts = self.query.objs, self.query.on_conflict == OnConflict.UPDATE
        self.given: dict[Any, list[Any]] = {}

    def matched(self, columns: Sequence[str]) -> Values | None:
        query = self.query
        if not self.upserts:
            return []
        if {field.column for field in query.unique_fields} != set(columns):
            return None
        parts = [values for column in columns if (values := self.assigned(column)) is not None]
        return list(zip(*parts, strict=True)) if len(parts) == len(columns) else None

    def assigned(self, column: str) -> list[Any] | None:
        for field in self.query.fields:
            if field.column == column and field in self.given:
                return self._saved(field, self.given[field])
        return None


class Update(OrmWrite):
    def matched_nothing(self, cursor: Any) -> bool:
        # The count means little for a view, or before the rows of a RETURNING have been fetched.
        return bool(cursor.rowcount == 0 and cursor.description is None and self.model._meta.managed)

    def assigned(self, column: str) -> list[Any] | None:
        for field, _, value in self.query.values:
            if field.column == column:
                return self._saved(field, [value])
        return []


class Delete(OrmWrite):
    deletes = True


class Audience(Protocol):
    # The latest write to be compiled, or None if its table is of no interest, and its (sql, params) pairs.
    described: tuple[OrmWrite | None, list[tuple[str, Any]]] | None

    def cares_about(self, table: str) -> bool: ...


@cache
def _describing(name: str, base: Any) -> Any:
    class SQLInsertCompiler(base):  # type: ignore[misc]
        def as_sql(self, *args: Any, **kwargs: Any) -> Any:
            audience: Audience = self.connection.autocache_audience
            write = Insert(self) if audience.cares_about(self.query.model._meta.db_table) else None
            if write is not None:
                self.pre_save_val = partial(self._noting_pre_save_val, write.given)
            statements = super().as_sql(*args, **kwargs)
            if write is not None:
                write.params = [params for _, params in statements]
            audience.described = (write, list(statements))
            return statements

        def _noting_pre_save_val(self, given: dict[Any, list[Any]], field: Any, obj: Any) -> Any:
            value = super().pre_save_val(field, obj)
            given.setdefault(field, []).append(value)
            return value

    class SQLWhereCompiler(base):  # type: ignore[misc]
        def as_sql(self, *args: Any, **kwargs: Any) -> Any:
            audience: Audience = self.connection.autocache_audience
            # Compiling can replace the filter, with a subquery or with the pks it has looked up.
            before = self.query.where
            statement = super().as_sql(*args, **kwargs)
            write = None
            if audience.cares_about(self.query.model._meta.db_table):
                write = Update(self) if name == "SQLUpdateCompiler" else Delete(self)
                write.params = [statement[1]]
                write.wheres = (
                    [self.query.where] if self.query.where is before else [self.query.where, before]
                )
            audience.described = (write, [statement])
            return statement

    return SQLInsertCompiler if name == "SQLInsertCompiler" else SQLWhereCompiler


def describe_writes(connection: Any, audience: Audience) -> None:
    original = connection.ops.compiler

    @cache
    def compiler(name: str) -> Any:
        if name in ("SQLInsertCompiler", "SQLUpdateCompiler", "SQLDeleteCompiler"):
            return _describing(name, original(name))
        return original(name)

    connection.autocache_audience = audience
    connection.ops.compiler = compiler
