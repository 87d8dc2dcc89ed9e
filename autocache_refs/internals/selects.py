"""Standing in for the database where the ORM's compiler returns rows."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from operator import is_
from typing import Any, NamedTuple

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db.models import ForeignObject
from django.db.models.expressions import Col, RawSQL
from django.db.models.fields.related_descriptors import ForwardManyToOneDescriptor
from django.db.models.sql.compiler import SQLCompiler
from django.db.models.sql.constants import GET_ITERATOR_CHUNK_SIZE, MULTI, SINGLE
from django.db.models.sql.datastructures import BaseTable, Join
from django.db.models.sql.where import ExtraWhere

from autocache_refs.internals.outlines import Outline, compiles_purely
from autocache_refs.internals.stock import is_stock

Row = tuple[Any, ...]
# Given a compiler, the rows of its query, or None if the database is to be asked as usual.
Answer = Callable[[Any], list[Row] | None]

_SELECTING = ("SQLCompiler", "SQLAggregateCompiler")
_COMPILING = (
    "as_sql",
    "compile",
    "pre_sql_setup",
    "setup_query",
    "get_select",
    "get_from_clause",
    "get_order_by",
)
# How prefetch_related() selects the column of a through table.
_is_column = re.compile(r"""(["`])[^"`]+\1\.(["`])[^"`]+\2""").fullmatch
_checks_as_it_compiles = re.compile(r"^EXPLAIN|^ANALYZE| FOR (?:NO KEY )?UPDATE").search

answerers: list[Answer] = []  # at most one, and none until some query may be cached


class Trace:
    """What went into one query's SQL, its subqueries' included."""

    def __init__(self) -> None:
        self.pure = True  # whether the same outline and values would compile to the same again
        self.raw = False
        self.aliases: set[str] = set()
        self.froms: dict[Any, list[Any]] = {}  # each compiler's tables and joins
        self.wheres: dict[Any, tuple[str, Any]] = {}  # and its WHERE clause, compiled

    def note(self, compiler: Any, node: Any) -> None:
        kind: Any = type(node)
        if kind is Col:
            target: Any = type(node.target)
            self.pure &= selects_purely(target)
        elif issubclass(kind, Join | BaseTable):
            self.froms.setdefault(compiler, []).append(node)
            self.aliases.add(node.table_alias)
            self.pure &= kind is BaseTable or (kind is Join and not is_restricted(node))
        elif issubclass(kind, RawSQL | ExtraWhere):
            self.raw |= not (kind is RawSQL and _is_column(node.sql))
        else:
            self.pure &= compiles_purely(kind)


@cache
def selects_purely(field_class: Any) -> bool:
    return is_stock(field_class, "get_col", "cached_col", "select_format")


def is_restricted(join: Any) -> bool:
    """Whether a join's ON clause may hold more than its columns."""
    field: Any = type(getattr(join.join_field, "field", join.join_field))
    return join.filtered_relation is not None or _restricts(field)


@cache
def _restricts(field_class: Any) -> bool:
    method = getattr(field_class, "get_extra_restriction", None)
    return method is not ForeignObject.get_extra_restriction or not is_stock(
        field_class, "get_extra_restriction"
    )


@cache
def _tracing(base: Any) -> Any:
    stock = is_stock(base, *_COMPILING)

    class Tracing(base):  # type: ignore[misc]
        def compile(self, node: Any) -> Any:
            if (trace := self.connection.autocache_trace) is not None:
                trace.pure &= stock
                trace.note(self, node)
                if node is self.query.where:
                    trace.wheres[self] = super().compile(node)
                    return trace.wheres[self]
            return super().compile(node)

    return Tracing


@contextmanager
def tracing(connection: Any) -> Iterator[Trace]:
    """For the compilers that are made within the block."""
    outer, connection.autocache_trace = connection.autocache_trace, Trace()
    try:
        yield connection.autocache_trace
    finally:
        connection.autocache_trace = outer


class Columns:
    """What a compiler knows of its result once it has compiled. Building instances needs no more."""

    def __init__(self, compiler: Any) -> None:
        names = ("select", "klass_info", "annotation_col_map", "col_count", "has_extra_select")
        self.known = {name: vars(compiler)[name] for name in names if name in vars(compiler)}
        self.expressions = [column for column, _, _ in (compiler.select or ())[: compiler.col_count]]
        self.converters: Any = None
        self.composite = compiler.has_composite_fields(self.expressions)
        if all(is_stock(each.output_field, "get_db_converters") for each in self.expressions):
            self.converters = compiler.get_converters(self.expressions)

    def restore(self, compiler: Any) -> None:
        compiler.__dict__.update(self.known, autocache_columns=self)

    def are(self, expressions: Any) -> bool:
        return len(expressions) == len(self.expressions) and all(map(is_, expressions, self.expressions))


class Compilation(NamedTuple):
    sql: str  # empty if it can match nothing
    params: tuple[Any, ...]
    trace: Trace


def compile_traced(compiler: Any) -> Compilation:
    """Should the database be asked after all, the compiler will not compile again."""
    plain: Any = type(compiler)
    compiler.__class__ = _tracing(plain)
    try:
        with tracing(compiler.connection) as trace:
            sql, params = compiler.as_sql()
    except EmptyResultSet:
        sql, params = "", ()
    finally:
        compiler.__class__ = plain
    compiler.autocache_compiled = (sql, params)
    return Compilation(sql, tuple(params), trace)


def skip_compiling(compiler: Any, columns: Columns, sql: str, params: Any) -> None:
    columns.restore(compiler)
    compiler.autocache_compiled = (sql, params)


class Template(NamedTuple):
    """The SQL of one outline, for queries that differ only in the values of their WHERE clause.

    Compiling that clause is a small part of compiling a query, so one that is not answered from the cache
    still costs less than it would without it.
    """

    fixed: list[Any]  # the other values
    sql: str
    where: str
    leading: tuple[Any, ...]  # the parameters that come before the clause's

    @classmethod
    def of(cls, compiler: Any, compilation: Compilation, outline: Outline) -> "Template | None":
        sql, params, trace = compilation
        where, own = trace.wheres.get(compiler, ("", ()))
        if not (outline.pure and trace.pure and where) or _checks_as_it_compiles(sql):
            return None
        _, found, after = sql.rpartition(f" WHERE {where}")
        if not found or sql.count(found) > 1 or "%s" in after:
            return None
        return cls(outline.values[: outline.where_at], sql, where, params[: len(params) - len(own)])

    def spare_compiling(self, compiler: Any, columns: Columns, outline: Outline) -> bool:
        if not outline.pure or outline.values[: outline.where_at] != self.fixed:
            return False
        try:
            where, params = compiler.compile(compiler.query.where)
        except (EmptyResultSet, FullResultSet):
            return False
        if where == self.where:
            skip_compiling(compiler, columns, self.sql, (*self.leading, *params))
        return bool(where == self.where)


def is_compiled(compiler: Any) -> bool:
    return "autocache_compiled" in compiler.__dict__


@cache
def _answered(base: Any) -> Any:
    # A backend that runs its queries in a way of its own must not be gone round.
    plain = all("execute_sql" not in vars(each) for each in base.__mro__[: base.__mro__.index(SQLCompiler)])

    class SQLAnsweredCompiler(base):  # type: ignore[misc]
        autocache_columns: Columns | None = None

        def execute_sql(
            self,
            result_type: Any = MULTI,
            chunked_fetch: bool = False,
            chunk_size: int = GET_ITERATOR_CHUNK_SIZE,
        ) -> Any:
            if plain and not chunked_fetch and result_type in (MULTI, SINGLE):
                rows = answerers[0](self)
                compiled = self.__dict__.pop("autocache_compiled", None)
                if rows is not None:
                    return [rows] if result_type == MULTI else rows[0][: self.col_count] if rows else None
                if compiled is not None:
                    self.as_sql = lambda *args, **kwargs: compiled
                    try:
                        return super().execute_sql(result_type, chunked_fetch, chunk_size)
                    finally:
                        del self.as_sql
            return super().execute_sql(result_type, chunked_fetch, chunk_size)

        def get_converters(self, expressions: Any) -> Any:
            columns = self.autocache_columns
            if columns is not None and columns.converters is not None and columns.are(expressions):
                return dict(columns.converters)
            return super().get_converters(expressions)

        def has_composite_fields(self, expressions: Any) -> Any:
            columns = self.autocache_columns
            return (
                columns.composite
                if columns and columns.are(expressions)
                else super().has_composite_fields(expressions)
            )

    SQLAnsweredCompiler.__qualname__ = base.__qualname__  # for repr()
    return SQLAnsweredCompiler


def answer_selects(connection: Any) -> None:
    if "autocache_trace" in vars(connection):
        return
    original = connection.ops.compiler

    def compiler(name: str) -> Any:
        found = original(name)
        if name in _SELECTING:
            if connection.autocache_trace is not None:
                return _tracing(found)
            if answerers and issubclass(found, SQLCompiler):
                return _answered(found)
        return found

    connection.autocache_trace = None
    connection.ops.compiler = compiler


@cache
def around_key_attributes(follow: Callable[[Any, Any, Any], Any]) -> None:
    """Call `follow(descriptor, instance, get_object)` for a foreign key whose target is not loaded yet."""
    original = ForwardManyToOneDescriptor.get_object

    @wraps(original)
    def get_object(descriptor: Any, instance: Any) -> Any:
        return follow(descriptor, instance, original)

    if is_stock(ForwardManyToOneDescriptor, "get_object"):
        ForwardManyToOneDescriptor.get_object = get_object  # type: ignore[method-assign, assignment]
