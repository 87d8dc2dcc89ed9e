"""The stamps that stand for one model's rows in one database."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from autocache_refs.entries.fill import Fill
from autocache_refs.reading.sql import analyse, names_the_clock
from autocache_refs.schema.catalogue import why_uncacheable
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.tables import bare_name, lineage, shares_pk, watched
from autocache_refs.schema.values import identity_of
from autocache_refs.support.logs import warn
from autocache_refs.support.resets import until_reset


class Uncacheable(Exception):
    """Says why a read has to go to the database every time."""


def tables_read(sql: str, params: Any, aliases: Iterable[str], but: Iterable[str] = ()) -> Counter[str]:
    """How often compiled SQL reads each table, less once for each of `but`. Raises Uncacheable."""
    analysis, known = analyse(sql, frozenset(aliases)), watched().by_bare_name
    if impurity := analysis.impurity or names_the_clock(sql, params):
        raise Uncacheable(f"its SQL contains {impurity}, whose result may change without a write")
    names = (Counter(map(bare_name, analysis.tables)) - Counter(map(bare_name, but))).elements()
    return Counter(each for name in names for each in [table.name for table in known.get(name, ())] or [name])


def require_watched(table: str, backend: str) -> None:
    found = watched().tables.get(table)
    if found is None or backend not in found.backends:
        raise Uncacheable(
            f"writes to the table {table} are not watched (list its model in AUTOCACHE['WATCH'])"
        )


def forgo_if_unwatchable(fill: Fill, connection: Any, tables: Iterable[str]) -> str | None:
    """Store nothing from a view that can change without a write. Returns the reason, if there is one."""
    for table in tables if fill.tokens else ():
        if reason := why_uncacheable(connection, table):
            warn("Reads of the table %s go to the database, because %s.", table, reason)
            fill.tokens.clear()
            return reason
    return None


class ModelStamps:
    """With multi-table inheritance a row spans several tables, and depends on each."""

    def __init__(self, model: Any, realm: str, backend: str) -> None:
        concrete = model._meta.concrete_model
        self.pk_fields = concrete._meta.pk_fields
        self.tables = [each._meta.db_table for each in lineage(model)]
        for table in self.tables:
            require_watched(table, backend)
        self.all = [stamps_of(realm, table) for table in self.tables]
        self.own = self.all[0]
        self.writes = [stamps.writes for stamps in self.all]
        shared_pk = [shares_pk(concrete, each) for each in lineage(model)]
        self._by_pk = [stamps for stamps, shared in zip(self.all, shared_pk, strict=True) if shared]
        self._others = [stamps.writes for stamps in self.all if stamps not in self._by_pk]

    def generations(self, copy: int) -> list[str]:
        return [*(stamps.generation(copy) for stamps in self._by_pk), *self._others]

    def identity(self, pk: Any, connection: Any) -> str | None:
        return identity_of(self.pk_fields, pk if len(self.pk_fields) > 1 else (pk,), connection)

    def row(self, identity: str | None) -> list[str]:
        return self.writes if identity is None else [stamps.row(identity) for stamps in self._by_pk]


model_stamps = until_reset(ModelStamps)
