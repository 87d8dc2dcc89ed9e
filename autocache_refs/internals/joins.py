"""How a compiled query reaches its tables, as plain facts."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from django.db.models.expressions import Col
from django.db.models.sql.constants import INNER
from django.db.models.sql.datastructures import BaseTable, Join
from django.db.models.sql.query import Query
from django.db.models.sql.subqueries import AggregateQuery

from autocache_refs.internals.conditions import Pinned, conjuncts, pinned_by
from autocache_refs.internals.selects import Compilation, is_restricted

# Django does not know that `Func(..., function="COUNT")` aggregates.
_calls_aggregate = re.compile(
    r"\b(?:count|sum|min|max|avg|stddev_\w+|var_\w+|bool_\w+|bit_\w+|any_value|\w+_agg|group_concat)\s*\(",
    re.IGNORECASE,
).search


class Edge(NamedTuple):
    """A join's equality, seen from one of its sides."""

    alias: str
    field: Any
    to_alias: str
    to_field: Any
    key: Any  # the foreign key that it follows, in one direction or the other
    restricted: bool  # whether the ON clause says more


class Joins:
    """Of the query itself, or of the one that it counts. Subqueries and the parts of a union are not here."""

    def __init__(self, compiler: Any, compilation: Compilation) -> None:
        query, trace, self._sql = compiler.query, compilation.trace, compilation.sql
        self.direct = type(query) is not AggregateQuery  # whether its rows are those that come back
        if not self.direct:
            query = query.inner_query
            compiler = next((each for each in trace.froms if each.query is query), None)
        clauses = trace.froms.get(compiler, [])
        if (
            type(query) is not Query
            or query.combinator
            or any(type(each) not in (BaseTable, Join) for each in clauses)
        ):
            clauses = []
        self._compiler, self._query = compiler, query
        self._joins: list[Any] = [each for each in clauses if type(each) is Join]
        self.tables: dict[str, str] = {each.table_alias: each.table_name for each in clauses}
        self.inner = {each.table_alias for each in self._joins if each.join_type == INNER}
        self.conditions = list(conjuncts(query.where)) if clauses else []

    def pinned(self) -> list[Pinned]:
        found = (pinned_by(each, self._compiler.connection) for each in self.conditions)
        return [each for each in found if each is not None and each.alias in self.tables]

    def edges(self) -> Iterator[Edge]:
        for join in self._joins:
            if len(join.join_fields or ()) == 1:
                ((near, far),) = join.join_fields
                key, restricted = getattr(join.join_field, "field", join.join_field), is_restricted(join)
                yield Edge(join.parent_alias, near, join.table_alias, far, key, restricted)
                yield Edge(join.table_alias, far, join.parent_alias, near, key, restricted)

    def parent_of(self, alias: str) -> str | None:
        return next((each.parent_alias for each in self._joins if each.table_alias == alias), None)

    def positions(self) -> dict[tuple[str, str], int]:
        """Where each alias's plain columns are in a row of the result."""
        if not self.direct:
            return {}
        selected = enumerate(column for column, _, _ in self._compiler.select)
        found: dict[Any, int] = {}
        for at, column in selected:
            if type(column) is not Col:
                if hasattr(column, "get_cols"):
                    break  # it spans several positions
                continue
            found[column.alias, column.target.column] = at
        return found

    def aggregates(self) -> bool:
        """Whether a row may come back though none matched."""
        return (
            not self.direct
            or any(each.contains_aggregate for each in self._query.annotations.values())
            or _calls_aggregate(self._sql) is not None
        )

    def row_limit(self) -> float | None:
        """A result with fewer rows than this has every row that matched. None if that is never known."""
        query = self._query
        if query.low_mark or query.distinct_fields or self.aggregates():
            return None
        return float("inf") if query.high_mark is None else int(query.high_mark)
