"""The narrowest stamps that vouch for one query's result.

A query is *anchored* where conditions that are ANDed at the top pin a table's primary key, a unique
value or a foreign key. Only the rows that have those values, and the rows that they point at, can
be part of its answer, so it depends on them alone. Every other table costs its write stamp.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, product
from math import prod
from typing import Any, NamedTuple

from autocache_refs.internals.conditions import Pinned, Values
from autocache_refs.internals.joins import Edge, Joins
from autocache_refs.internals.queries import convert, run
from autocache_refs.schema.relations import is_plain_key
from autocache_refs.schema.stamps import TableStamps, stamps_of
from autocache_refs.schema.tables import Table, watched
from autocache_refs.schema.values import identity_of, identity_of_prepared
from autocache_refs.store.entry import Row
from autocache_refs.support.resets import until_reset

# Naming more rows costs a fill, and each shared hit, more than sparing the entry is worth.
MAX_ROWS = 200
# A slice up to this long is expected to be full, and so to leave rows out. That of get() is one longer.
SHORT_SLICE = 20


class Anchor(NamedTuple):
    alias: str
    fields: Sequence[Any]
    values: Values
    identities: list[str]
    unique: bool  # whether each value has at most one row
    is_pk: bool = False
    link: bool = False  # whether rows that are given these values drop a stamp


class Reached(NamedTuple):
    """A table whose rows can be named: the anchor's, or one that is joined to from there."""

    alias: str
    table: Table
    stamps: TableStamps
    edge: Edge | None = None

    @property
    def always_there(self) -> bool:
        """Whether a constraint has the row exist for every key that points at it."""
        edge = self.edge
        return (
            edge is not None
            and edge.field is edge.key
            and edge.key.db_constraint
            and edge.key.model._meta.managed
        )


@until_reset
def _unique_columns(model: Any) -> list[list[str]]:
    """Only what the database enforces, which nothing says of a table that Django does not manage."""
    meta = model._meta
    # With one of these options a constraint is checked late, or on some databases is not created.
    plain = [
        each.fields
        for each in meta.total_unique_constraints
        if not (each.deferrable or each.include) and each.nulls_distinct is None
    ]
    names = [*meta.unique_together, *plain]
    found = [[field.column] for field in meta.local_concrete_fields if field.unique]
    return (
        [*found, *([meta.get_field(name).column for name in each] for each in names)] if meta.managed else []
    )


def _nameable(name: str) -> Table | None:
    table = watched().tables.get(name)
    return table if table is not None and table.key and table.key[0].model._meta.managed else None


def _overflows(value: Any) -> bool:
    """Django leaves such a value out of its SQL, and SQLite's driver would refuse it in a probe."""
    return type(value) is int and not -(2**63) <= value < 2**63


def _anchors(joins: Joins, conditions: list[Pinned], connection: Any) -> Iterable[tuple[int, Anchor]]:
    """Each with a rank, the lowest for the one that is likely to have the fewest rows."""
    by_alias: dict[str, dict[str, tuple[Any, list[Any]]]] = {}
    for alias, fields, values in conditions:
        for at, field in enumerate(fields):
            given = [row[at] for row in values if row[at] is not None]
            by_alias.setdefault(alias, {}).setdefault(field.column, (field, given))
    for alias, pinned in by_alias.items():
        if (table := _nameable(joins.tables[alias])) is None:
            continue
        key = [part.column for part in table.key]
        uniques = _unique_columns(table.key[0].model)
        for columns in (key, *([column] for column in table.links), *uniques):
            if not all(column in pinned for column in columns):
                continue
            fields, lists = zip(*map(pinned.__getitem__, columns), strict=True)
            if not 0 < prod(map(len, lists)) <= MAX_ROWS or any(map(_overflows, chain(*lists))):
                continue
            values = list(product(*lists))
            identities = [identity_of_prepared(fields, row, connection) for row in values]
            is_pk, link = columns == key, len(columns) == 1 and columns[0] in table.links
            if None in identities and (is_pk or link):
                continue
            unique = is_pk or columns in uniques
            broad = getattr(fields[0].related_model, "__name__", "") == "ContentType"
            rank = 0 if is_pk else 1 if unique else 3 if broad else 2
            yield rank, Anchor(alias, fields, values, identities, unique, is_pk, link)  # type: ignore[arg-type]


class Narrowing:
    """Remembered with a query, so it keeps nothing of the compiler."""

    def __init__(self, joins: Joins, tables: Counter[str], connection: Any, realm: str) -> None:
        """`tables` counts the times that each is read, in subqueries too."""
        pinned = joins.pinned()
        ranked = sorted(_anchors(joins, pinned, connection), key=lambda each: each[0])
        self.anchor = anchor = ranked[0][1] if ranked else None
        self.reached = self._reach(joins, anchor.alias, realm) if anchor else []
        # Those that are read some other way as well still lead on to others.
        wide = tables - Counter(each.table.name for each in self.reached)
        self.wide = [stamps_of(realm, name).writes for name in wide]
        self.named = [each for each in self.reached if each.table.name not in wide]
        self.witnesses = list({each.stamps.writes for each in self.named})
        self.too_many = self.probes = False
        if anchor is None or not self.named:
            return
        known = joins.positions()
        self.positions = [
            known.get((each.alias, part.column)) for each in self.reached for part in each.table.key
        ]
        self.readable = None not in self.positions and not any(
            each.edge and each.edge.restricted for each in self.reached
        )
        self.rows_are_matches = not joins.aggregates()
        alone = len(joins.conditions) == 1 and all(len(each.fields) == 1 for each in pinned)
        self.row_limit = joins.row_limit() if alone and self._drops_none(joins) else None
        partial = not anchor.unique and (self.row_limit or 0) <= SHORT_SLICE
        self.probes = (partial or not self.readable) and not (anchor.is_pk and len(self.reached) == 1)

    def _reach(self, joins: Joins, start: str, realm: str) -> list[Reached]:
        found: list[Reached] = []
        edges = list(joins.edges())

        def reach(alias: str, edge: Edge | None) -> None:
            table = _nameable(joins.tables[alias])
            if table is not None and all(each.alias != alias for each in found):
                found.append(Reached(alias, table, stamps_of(realm, table.name), edge))

        reach(start, None)
        for each in found:
            for edge in edges:
                if edge.alias == each.alias and edge.to_field.unique and is_plain_key(edge.key):
                    reach(edge.to_alias, edge)
        return found

    def _drops_none(self, joins: Joins) -> bool:
        """Whether every row with the anchor's values gets through the joins."""
        sure = {
            frozenset((edge.alias, edge.to_alias))
            for each in self.reached
            if (edge := each.edge) and each.always_there and not (edge.key.null or edge.restricted)
        }
        needed, alias = set(joins.inner), self.reached[0].alias
        while parent := joins.parent_of(alias):  # the way from the anchor to the table that is selected from
            needed.add(alias)
            alias = parent
        return all(frozenset((each, joins.parent_of(each))) in sure for each in needed)

    # Before the query.

    def certain(self, copy: int) -> list[str]:
        stamps = [*self.wide, *(each.stamps.generation(copy) for each in self.named)]
        return stamps + self._rows_by_pk()

    def possible(self) -> list[str]:
        """What it may turn out to depend on, and the write stamps that allow more to be taken late."""
        anchor = self.anchor
        if anchor is None or not self.named:
            return []
        stamps = [*self.witnesses, *self._arrivals()]
        for each in self.named if anchor.is_pk else ():
            # A row's parent by inheritance has the same pk, and knowing that now saves a round trip.
            if each.edge and each.edge.field.primary_key and each.edge.to_field.primary_key:
                stamps += map(each.stamps.row, anchor.identities)
        return stamps

    def _rows_by_pk(self) -> list[str]:
        anchor = self.anchor
        if anchor is None or not anchor.is_pk or self.reached[0] not in self.named:
            return []
        return list(map(self.reached[0].stamps.row, anchor.identities))

    def _arrivals(self) -> list[str]:
        """What is dropped when another row gets the anchor's values."""
        anchor, first = self.anchor, self.reached[0]
        if anchor is None or first not in self.named:
            return []
        if anchor.is_pk:
            return [first.stamps.inserts]
        if not anchor.link:
            return [first.stamps.writes]
        column = anchor.fields[0].column
        return [first.stamps.strays, *(first.stamps.relation(column, each) for each in anchor.identities)]

    def probe(self, connection: Any) -> list[Row] | None:
        """The rows that could be in the result, if that is not expected to name them all.

        Asked afterwards, it would miss a row that a writer without a hold had moved away meanwhile.
        """
        if self.anchor is None or not self.probes or self.too_many:
            return None
        return run(connection, *self._probe(self.anchor, connection))

    # After it.

    def remaining(self, rows: list[Row], probed: list[Row] | None, connection: Any) -> list[str] | None:
        """The stamps beyond the certain ones, to be taken late. None to start again, with a probe."""
        anchor = self.anchor
        if anchor is None or not self.named:
            return []
        if anchor.is_pk and len(self.reached) == 1 and not (self.readable and len(anchor.values) > 1):
            return [] if rows and self.rows_are_matches and len(anchor.values) == 1 else self._arrivals()
        if self.too_many or len(rows) > MAX_ROWS:
            keys = None
        elif probed is not None:
            keys = None if len(probed) > MAX_ROWS or any(key[-1] for key in probed) else probed
        elif (keys := self._keys(anchor, rows, connection)) is None:
            self.probes = True
            return None
        stamps = None if keys is None else self._stamps(anchor, keys, connection)
        self.too_many = stamps is None and connection.autocache_observer.transaction is None
        return self.witnesses if stamps is None else stamps

    def _keys(self, anchor: Anchor, rows: list[Row], connection: Any) -> list[Row] | None:
        """For each row that has the anchor's values, its pk and those of the rows that it leads to.

        None if the result does not show them all.
        """
        # Foreign keys are checked at the commit, so until then one may point at a row yet to come.
        transaction = connection.autocache_observer.transaction
        writes = [each.stamps.writes for each in self.reached]
        checked = len(writes) == 1 or transaction is None or not transaction.touches(writes)
        whole = checked and self.row_limit is not None and len(rows) < self.row_limit
        if whole and not rows:
            return []
        if self.readable:
            keys = [tuple(row[at] for at in self.positions) for row in rows]  # type: ignore[index]
            if whole or (anchor.is_pk and len(self.reached) == 1):
                return keys
            if self._has_all(anchor, keys) and (checked or not any(None in key for key in keys)):
                return keys
        return None

    def _has_all(self, anchor: Anchor, keys: list[Row]) -> bool:
        size = len(self.reached[0].table.key)
        found = {repr(key[:size]) for key in keys if key[0] is not None}
        return anchor.unique and len(found) == len(set(map(repr, anchor.values)))

    def _probe(self, anchor: Anchor, connection: Any) -> tuple[str, list[Any]]:
        """Without the query's other conditions, so that a row that comes to match is noticed.

        The last column says whether a key points at nothing, in spite of its constraint.
        """
        quote = connection.ops.quote_name
        short = {each.alias: f"n{at}" for at, each in enumerate(self.reached)}
        columns = [
            f"{short[each.alias]}.{quote(part.column)}" for each in self.reached for part in each.table.key
        ]
        tables, dangling = f"{quote(self.reached[0].table.name)} n0", ["1 = 0"]
        for each in self.reached:
            if edge := each.edge:
                near = f"{short[edge.alias]}.{quote(edge.field.column)}"
                far = f"{short[each.alias]}.{quote(edge.to_field.column)}"
                tables += f" LEFT JOIN {quote(each.table.name)} {short[each.alias]} ON {far} = {near}"
                dangling += [f"({near} IS NOT NULL AND {far} IS NULL)"] * each.always_there
        sql = (
            f"SELECT {', '.join(columns)}, CASE WHEN {' OR '.join(dangling)} THEN 1 ELSE 0 END FROM {tables}"
        )
        lists = [
            list({repr(value): value for value in column}.values())
            for column in zip(*anchor.values, strict=True)
        ]
        where = " AND ".join(
            f"n0.{quote(field.column)} IN ({', '.join(['%s'] * len(values))})"
            for field, values in zip(anchor.fields, lists, strict=True)
        )
        limit = connection.ops.limit_offset_sql(0, MAX_ROWS + 1)
        return f"{sql} WHERE {where} {limit}", [value for values in lists for value in values]

    def _stamps(self, anchor: Anchor, keys: list[Row], connection: Any) -> list[str] | None:
        # While a row keeps a unique value, no other can be given it.
        stamps, at = [] if self._has_all(anchor, keys) else self._arrivals(), 0
        for each in self.reached:
            fields = each.table.key
            pks = [key[at : at + len(fields)] for key in keys]
            at += len(fields)
            if each not in self.named:
                continue
            present = [pk for pk in pks if pk[0] is not None]
            if each.edge and len(present) < len(pks) and not each.always_there:
                stamps += _joining(each, each.edge)
            if len(fields) == 1 and all(type(pk[0]) is int for pk in present):
                identities = {identity_of_prepared(fields, pk, connection) for pk in set(present)}
            else:
                values = convert(present, [field.get_col(each.table.name) for field in fields], connection)
                identities = {identity_of(fields, pk, connection) for pk in values}
            if None in identities:
                return None
            stamps += map(each.stamps.row, identities)  # type: ignore[arg-type]
        return stamps if len(stamps) <= 3 * MAX_ROWS else None


def _joining(reached: Reached, edge: Edge) -> list[str]:
    """What is dropped when a join that found no row comes to find one."""
    return [reached.stamps.inserts if edge.to_field.primary_key else reached.stamps.writes]
