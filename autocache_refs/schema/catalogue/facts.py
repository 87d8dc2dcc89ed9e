"""What is read from a database's catalogue, in terms that do not depend on the database."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Protocol

from autocache_refs.schema.tables import bare_name

# What can happen to a table. REKEY is an update of a column that a foreign key refers to.
INSERT, UPDATE, REKEY, DELETE, TRUNCATE = WRITES = ("insert", "update", "rekey", "delete", "truncate")
# What can happen to a function, or to a view that calls one.
RUN = "run"
ANY_COLUMN = "*"

Event = tuple[str, str]  # a name, and what happens to it


@lru_cache(maxsize=8192)
def short_name(name: str) -> str:
    return bare_name(name).encode()[:63].decode(errors="ignore")  # PostgreSQL ignores the other bytes


@dataclass
class Effects:
    """What a piece of code in the database may do."""

    events: set[Event] = field(default_factory=set)
    anywhere: bool = False
    assigns: set[str] = field(default_factory=set)  # columns of the row that is being written

    def add(self, other: "Effects") -> None:
        self.events |= other.events
        self.anywhere |= other.anywhere
        self.assigns |= other.assigns


class Facts:
    def __init__(self) -> None:
        self.effects: dict[Event, Effects] = defaultdict(Effects)
        self.intercepted: set[Event] = (
            set()
        )  # by a trigger or rule, so what the statement reports may be untrue
        self.children: dict[str, set[str]] = defaultdict(set)  # partitions, and tables that inherit
        self.readers: dict[str, set[str]] = defaultdict(set)  # whose rows are made from this one's
        self.referenced: dict[str, set[str]] = defaultdict(set)  # the columns whose updates cascade
        self.volatile: dict[str, str] = {}
        self.definitions: dict[str, set[str]] = defaultdict(set)
        self.views: set[str] = set()
        self.secured: set[str] = set()  # the tables that have row-level security
        self.schemas: set[str] = set()  # each name, with what it now stands for
        self.private = False  # true if some of it holds only for the connection that was asked

    def trigger(self, table: str, kinds: Iterable[str], effects: Effects, *, sets_row: bool = False) -> None:
        for kind in kinds:
            event = short_name(table), kind
            self.intercepted.add(event)
            self.effects[event].add(effects if sets_row else Effects(effects.events, effects.anywhere))

    def function(self, name: str, effects: Effects, definition: str) -> None:
        self.effects[short_name(name), RUN].add(Effects(effects.events, effects.anywhere))
        self.definitions[short_name(name)].add(definition)

    def view(self, name: str, definition: str, tables: Iterable[str], functions: Iterable[str] = ()) -> None:
        name, tables = short_name(name), set(map(short_name, tables))
        self.views.add(name)
        self.definitions[name].add(definition)
        for used in tables.union(map(short_name, functions)):
            self.readers[used].add(name)
            self.effects[name, RUN].events.add((used, RUN))

    def policy(self, table: str, definition: str, reads: Iterable[str]) -> None:
        """`reads` are the tables and functions that decide which of its rows are seen."""
        table = short_name(table)
        self.secured.add(table)
        self.definitions[table].add(definition)
        for used in reads:
            self.readers[short_name(used)].add(table)

    def writes_through(self, view: str, tables: Iterable[str]) -> None:
        for table in map(short_name, tables):
            for kind in (INSERT, UPDATE, DELETE):
                self.effects[short_name(view), kind].events.add((table, kind))

    def child(self, parent: str, child: str) -> None:
        self.children[short_name(parent)].add(short_name(child))
        self.readers[short_name(child)].add(short_name(parent))

    def foreign_key(
        self, table: str, target: str, column: str | None, on_delete: str, on_update: str
    ) -> None:
        """The actions are as SQL spells them."""
        table, target = short_name(table), short_name(target)
        if on_delete.upper().startswith(("CASCADE", "SET")):
            kind = DELETE if on_delete.upper() == "CASCADE" else UPDATE
            self.effects[target, DELETE].events.add((table, kind))
        if on_update.upper().startswith(("CASCADE", "SET")):
            self.effects[target, REKEY].events.add((table, UPDATE))
            self.referenced[target].add(column or ANY_COLUMN)

    def refuse(self, name: str, reason: str) -> None:
        name = short_name(name)
        self.volatile[name] = min(reason, self.volatile.get(name, reason))  # the same in every process

    def refuse_call(self, view: str, call: str) -> None:
        self.refuse(view, f"the view {view} calls {call}, whose result can change without a write")


class Dialect(Protocol):
    def fingerprint(self, cursor: Any, database: str) -> Hashable:
        """Changes whenever the facts do, and is cheaper to ask for."""

    def read(self, cursor: Any, fingerprint: Any) -> Facts: ...


def rows(cursor: Any, sql: str, params: Any = None) -> tuple[tuple[Any, ...], ...]:
    cursor.execute(*((sql,) if params is None else (sql, params)))
    return tuple(map(tuple, cursor.fetchall()))
