"""A `Query` as something hashable, in two parts: its outline, and the values that it compares.

Two queries with equal outlines and values compile to the same SQL and parameters, provided that they
are made of nodes that compile purely: from what they hold, and not from the active time zone, the
language or a tenant. So the walk takes in every attribute of a node that it knows, and says so when it
meets one that it does not.
"""

from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from typing import Any
from uuid import UUID

from django.db.models import F, Field, Lookup, Value
from django.db.models.base import ModelBase
from django.db.models.expressions import BaseExpression, Col, RawSQL
from django.db.models.fields.reverse_related import ForeignObjectRel
from django.db.models.functions.datetime import TimezoneMixin
from django.db.models.sql.datastructures import BaseTable, Join
from django.db.models.sql.query import Query
from django.db.models.sql.subqueries import AggregateQuery
from django.db.models.sql.where import NothingNode, WhereNode

from autocache_refs.internals.stock import is_stock
from autocache_refs.support.resets import on_reset

# Larger queries are compiled each time, so that what is remembered of one stays small.
MAX_PARTS = 3000
MAX_FIELDS = 50_000

_PACKAGES = ("django.db.models.", "django.contrib.postgres.")
_COMPILING = (
    "as_sql",
    "as_postgresql",
    "as_mysql",
    "as_sqlite",
    "process_lhs",
    "process_rhs",
    "select_format",
)
_FIELD_HOOKS = (
    "get_db_prep_value",
    "get_col",
    "select_format",
    "get_placeholder",
    "get_placeholder_sql",
)
_FIELD_OPTIONS = ("max_length", "max_digits", "decimal_places", "db_collation", "encoder", "decoder", "size")
# Worked out from the other attributes, or used only while a query is being built.
_DERIVED = frozenset(
    {
        *(
            "_constructor_args",
            "identity",
            "convert_value",
            "allowed_default",
            "_output_field_resolved_to_none",
        ),
        *("contains_aggregate", "contains_over_clause", "contains_column_references", "contains_subquery"),
        *("base_table", "_annotation_select_cache", "_extra_select_cache", "table_map", "used_aliases"),
        *("_lookup_joins", "filter_is_sticky"),
    }
)
_WALKED_APART = _DERIVED | {"where", "alias_map", "alias_refcount", "low_mark", "high_mark"}


def spell(value: Any) -> str | None:
    """An immutable value as text that no other has, whatever Python finds equal. None for anything else."""
    kind = type(value)
    if isinstance(value, str):
        text = str.__repr__(value)
    elif isinstance(value, int):
        text = int.__repr__(value)
    elif kind is datetime or kind is date or kind is time:
        text = value.isoformat()
    elif value is None or kind in (float, Decimal, UUID, timedelta, bytes):
        text = repr(value)
    else:
        return None
    return f"{kind.__name__}:{text}"


@cache
def compiles_purely(kind: Any) -> bool:
    if kind is Query or kind is AggregateQuery:
        return is_stock(kind, "as_sql")
    return (
        kind.__module__.startswith(_PACKAGES)
        and not issubclass(kind, TimezoneMixin | RawSQL | Query)
        and is_stock(kind, *_COMPILING)
    )


class _Token:
    """Stands for a model's field, whose own hash is slow and is shared with its copies on other models."""

    __slots__ = ("field", "pure")

    def __init__(self, field: Any) -> None:
        self.field, self.pure = field, _prepares_purely(field)


_tokens: dict[int, _Token] = {}
on_reset(_tokens.clear)


def _token(field: Any) -> _Token:
    if len(_tokens) > MAX_FIELDS:
        _tokens.clear()
    return _tokens.setdefault(id(field), _Token(field))


def _prepares_purely(field: Any) -> bool:
    if isinstance(field, ForeignObjectRel) or not field.concrete:
        return True
    inner = field.target_field if field.is_relation else getattr(field, "base_field", None)
    inner = inner or getattr(field, "output_field", None)
    stock = is_stock(field, *_FIELD_HOOKS) and is_stock(type(field), "cached_col")
    return stock and (inner is None or _inner_prepares_purely(inner))


def _inner_prepares_purely(field: Any) -> bool:
    return (
        _prepares_purely(field)
        if hasattr(field, "concrete")
        else type(field).__module__.startswith(_PACKAGES)
    )


class Outline:
    __slots__ = ("has_time", "parts", "pure", "values", "where_at")

    def __init__(self, query: Any) -> None:
        self.parts: list[Any] = []
        self.values: list[Any] = []
        self.pure, self.has_time = True, False
        self.where_at = 0  # the values from here on are those of the outermost WHERE clause
        self._walk(query)
        if len(self.parts) + len(self.values) > MAX_PARTS:
            self.pure = False
            del self.parts[MAX_PARTS:]

    def _walk(self, node: Any) -> None:
        kind = type(node)
        try:
            walk = _walkers[kind]
        except KeyError:
            walk = _walkers[kind] = _walker_for(kind)
        walk(self, node)

    def _atom(self, node: Any) -> None:
        self.parts.append(node)

    def _scalar(self, node: Any) -> None:
        self.parts.append((spell(node),))

    def _unknown(self, node: Any) -> None:
        self.parts.append(type(node))
        self.pure = False

    def _sequence(self, node: Any) -> None:
        self.parts += (list, len(node))
        for each in node:
            if type(each) is str:
                self.parts.append(each)
            else:
                self._walk(each)

    def _set(self, node: Any) -> None:
        self.parts.append(frozenset(node))

    def _dict(self, node: Any) -> None:
        self.parts.append(tuple(node))
        for each in node.values():
            self._walk(each)

    def _attributes(self, node: Any, skipped: frozenset[str] = _DERIVED) -> None:
        parts = self.parts
        parts.append(type(node))
        for name, value in node.__dict__.items():
            if name not in skipped:
                kind = type(value)
                if kind is bool or kind is str or value is None:
                    parts += (name, value)
                elif (kind is dict or kind is tuple or kind is list) and not value:
                    parts += (name, ())
                else:
                    parts.append(name)
                    self._walk(value)
        parts.append(...)

    def _query(self, query: Any) -> None:
        if query.extra and any(params for _, params in query.extra.values()):
            return self._unknown(query)
        self._attributes(query, _WALKED_APART)
        parts, counts = self.parts, query.alias_refcount
        for alias, table in query.alias_map.items():
            parts += (alias, table.table_name, counts[alias])
            if type(table) is Join:
                parts += (table.parent_alias, table.join_type, table.nullable)
                self._field(table.join_field)
                self.pure &= table.filtered_relation is None
            elif type(table) is not BaseTable:
                self.pure = False
        if query.default_ordering and not query.order_by and query.model is not None:
            self._walk(query.model._meta.ordering)  # which some sites assign to as they run
        if not query.alias_map and query.model is not None:
            parts.append(query.model._meta.db_table)  # likewise
        self.values += (query.low_mark, query.high_mark)
        start = len(self.values)
        self._walk(query.where)
        self.where_at = start
        return None

    def _where(self, node: Any) -> None:
        self.parts += (WhereNode, node.connector, node.negated, len(node.children))
        for child in node.children:
            self._walk(child)

    def _lookup(self, node: Any) -> None:
        rhs = node.rhs
        self.parts.append(type(node))
        self.pure &= not node.bilateral_transforms
        self._walk(node.lhs)
        if type(rhs) is int or type(rhs) is str:
            self.values.append(rhs)
        elif hasattr(rhs, "as_sql"):
            self.parts.append(Lookup)
            self._walk(rhs)
        else:
            self._value(rhs)

    def _col(self, node: Any) -> None:
        self.parts += (Col, node.alias)
        self._field(node.target)
        if node.output_field is not node.target:
            self._field(node.output_field)

    def _constant(self, node: Any) -> None:
        self._attributes(node, _DERIVED | {"value"})
        self.parts.append(type(node.value))
        self._value(node.value)
        # The field's own get_prep_value() runs when a Value is compiled.
        field = node.__dict__.get("output_field")
        self.pure &= field is None or type(field).__module__.startswith(_PACKAGES)

    def _field(self, field: Any) -> None:
        if token := _tokens.get(id(field)) or (hasattr(field, "model") and _token(field)):
            self.parts.append(token)
            self.pure &= token.pure
        elif type(field).__module__.startswith(_PACKAGES):  # made for one expression
            self.parts.append((type(field), *map(field.__dict__.get, _FIELD_OPTIONS)))
            self._walk(field.__dict__.get("base_field"))
        else:
            self._unknown(field)

    def _value(self, value: Any) -> None:
        kind = type(value)
        if kind is int or kind is str:
            self.values.append(value)
        elif kind is list or kind is tuple:
            self.values.append((kind, len(value)))
            for each in value[:MAX_PARTS]:
                self._value(each)
        elif (text := spell(value)) is not None:
            self.values.append((text,))
            self.has_time |= kind is datetime
        else:
            self.pure = False


_walkers: dict[type, Any] = {
    **dict.fromkeys((str, bool, type(None)), Outline._atom),
    **dict.fromkeys((int, float, Decimal, UUID, date, datetime, time, timedelta), Outline._scalar),
    **dict.fromkeys((list, tuple), Outline._sequence),
    **dict.fromkeys((set, frozenset), Outline._set),
    dict: Outline._dict,
}


def _walker_for(kind: Any) -> Any:
    if issubclass(kind, ModelBase | Enum):
        return Outline._atom
    if issubclass(kind, Field | ForeignObjectRel):
        return Outline._field
    if issubclass(kind, str):
        return Outline._scalar
    if issubclass(kind, Query):
        return Outline._query if compiles_purely(kind) else _impure(Outline._query)
    if not compiles_purely(kind):
        # A lookup's operands still tell one structure from another.
        return _impure(Outline._lookup) if issubclass(kind, Lookup) else Outline._unknown
    for base, walk in ((WhereNode, Outline._where), (Lookup, Outline._lookup), (Value, Outline._constant)):
        if issubclass(kind, base):
            return walk
    if kind is Col:
        return Outline._col
    return Outline._attributes if issubclass(kind, BaseExpression | F | NothingNode) else Outline._unknown


def _impure(walk: Any) -> Any:
    def walk_impure(outline: Outline, node: Any) -> None:
        outline.pure = False
        walk(outline, node)

    return walk_impure
