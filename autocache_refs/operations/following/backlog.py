"""The transactions that have been decoded, and whose stamps have yet to be dropped."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from autocache_refs.operations.following import messages
from autocache_refs.operations.following.messages import Relation
from autocache_refs.operations.following.rows import stamps_for
from autocache_refs.schema.catalogue.facts import short_name
from autocache_refs.schema.catalogue.graph import Catalogue, watched_as
from autocache_refs.schema.tables import Table
from autocache_refs.writing.transactions import MAX_STAMPS_PER_TABLE

# None stands for the whole table.
Drops = dict[Table, set[str] | None]


class Route(NamedTuple):
    """The watched tables that show a relation's rows."""

    by_row: list[Table]  # itself, and those that it is a partition of
    whole: list[Table]  # views, and the like


def route_of(name: str, catalogue: Catalogue) -> Route:
    def family(child: str) -> set[str]:
        found, children = {child}, catalogue.facts.children
        while parents := {each for each in children if not found.isdisjoint(children[each])} - found:
            found |= parents
        return found

    names = family(short_name(name))
    whole = {
        table
        for each in names
        for table in set(catalogue.derived_from(each)).difference(watched_as(family(each) - {each}))
    }
    return Route([table for table in watched_as(names) if table not in whole], list(whole))


def merge(drops: Drops, table: Table, stamps: set[str] | None) -> None:
    if stamps is None:
        drops[table] = None
    elif (known := drops.setdefault(table, set())) is not None:
        known |= stamps


class Backlog:
    """A commit can be decoded before it is visible, as while it waits for a synchronous standby.

    Stamps that were dropped then would be taken again for the old rows. So each transaction stays here
    until a snapshot shows it, without holding up those behind it.
    """

    def __init__(self, realm: str, connection: Any, catalogue: Callable[[], Catalogue]) -> None:
        self.realm, self.connection, self._current_catalogue = realm, connection, catalogue
        self.waiting: dict[int, Drops] = {}
        self._relations: dict[int, Relation] = {}
        self._routes: dict[str, Route] = {}
        self._catalogue = catalogue()
        # Of the transaction that is arriving. It has committed, so its stamps need not wait for its end.
        self._xid = 0
        self._counts: dict[Table, int] = {}
        self._settled: set[int] = set()  # the relations whose further rows can add nothing

    def add(self, message: bytes) -> None:
        kind = message[0]
        if kind in (messages.INSERT, messages.UPDATE, messages.DELETE):
            if (oid := messages.oid_of(message)) not in self._settled:
                self._add_row(self._relations[oid], message)
        elif kind == messages.BEGIN:
            self._xid, self._counts, self._settled = messages.xid_of(message), {}, set()
        elif kind == messages.RELATION:
            relation = messages.relation_of(message)
            self._relations[relation.oid] = relation
            self._settled.discard(relation.oid)  # it may have been renamed
        elif kind == messages.TRUNCATE:
            for oid in messages.truncated(message):
                by_row, whole = self._route(self._relations[oid])
                for table in (*by_row, *whole):
                    self._note(table, None)

    def _route(self, relation: Relation) -> Route:
        if (catalogue := self._current_catalogue()) is not self._catalogue:
            self._catalogue, self._routes = catalogue, {}
        if (route := self._routes.get(relation.name)) is None:
            route = self._routes[relation.name] = route_of(relation.name, catalogue)
        return route

    def _add_row(self, relation: Relation, message: bytes) -> None:
        by_row, whole = self._route(relation)
        for table in whole:
            self._note(table, None)
        if not (tables := [each for each in by_row if self._counts.get(each, 0) <= MAX_STAMPS_PER_TABLE]):
            self._settled.add(relation.oid)
            return
        old, new = messages.rows_of(message, relation)
        for table in tables:
            self._note(table, stamps_for(table, relation, old, new, self.realm, self.connection))

    def _note(self, table: Table, stamps: set[str] | None) -> None:
        """Past so many rows the whole table goes, which bounds both memory and the work on each row."""
        if (count := self._counts.get(table, 0)) <= MAX_STAMPS_PER_TABLE:
            whole = stamps is None or count == MAX_STAMPS_PER_TABLE
            self._counts[table] = MAX_STAMPS_PER_TABLE + 1 if whole else count + 1
            merge(self.waiting.setdefault(self._xid, {}), table, None if whole else stamps)

    def widen(self, tables: Iterable[Table]) -> None:
        """After a change of the schema, under which the waiting transactions may reach these too."""
        for table in tables:
            for drops in self.waiting.values():
                drops[table] = None

    def take(self, is_visible: Callable[[int], bool]) -> Drops:
        found: Drops = {}
        for xid in list(filter(is_visible, self.waiting)):
            for table, stamps in self.waiting.pop(xid).items():
                merge(found, table, stamps)
        return found
