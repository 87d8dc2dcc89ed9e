"""From a write to everything that it may change."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import NamedTuple

from autocache_refs.schema.catalogue.bodies import unknown_calls
from autocache_refs.schema.catalogue.facts import (
    ANY_COLUMN,
    DELETE,
    INSERT,
    REKEY,
    RUN,
    UPDATE,
    WRITES,
    Event,
    Facts,
    short_name,
)
from autocache_refs.schema.names import Names
from autocache_refs.schema.tables import Table, watched
from autocache_refs.support.keys import digest
from autocache_refs.support.resets import until_reset


class Reach(NamedTuple):
    """What the database may do, beyond writing the rows that a statement names."""

    names: frozenset[str] = frozenset()  # the tables and views in which any row may change
    anywhere: bool = False
    intercepted: bool = False  # a trigger or rule runs, so the statement may not do what it reports
    assigns: frozenset[str] = frozenset()  # columns of the named rows that may get other values

    def tables(self) -> list[Table]:
        return list(watched().tables.values()) if self.anywhere else watched_as(self.names)


NOTHING = Reach()


@until_reset
def watched_by_name() -> dict[str, list[Table]]:
    found: dict[str, list[Table]] = {}
    for table in watched().tables.values():
        found.setdefault(short_name(table.name), []).append(table)
    return found


def watched_as(names: Iterable[str]) -> list[Table]:
    known = watched_by_name()
    return [table for name in names for table in known.get(name, ())]


class Catalogue:
    """One state of one database. It never changes: another takes its place."""

    def __init__(self, facts: Facts, fingerprint: Hashable = None) -> None:
        self.facts, self.fingerprint = facts, fingerprint
        self._reaches: dict[tuple[str, tuple[str, ...]], Reach] = {}
        self._volatile = {
            reader: reason if reader == name else f"{reader} reads {name}, and {reason}"
            for name, reason in sorted(facts.volatile.items())
            for reader in self._with_readers([name])
        } | facts.volatile
        runnable = {name for name, kind in facts.effects if kind == RUN}
        # The names for which a write does more than it says, and those for which a SELECT is a write.
        self.active = Names(
            {name for name, kind in facts.effects if kind != RUN}.union(facts.children, facts.readers)
        )
        self.writers = Names(name for name in runnable if self.reach(name, (RUN,)) != NOTHING)
        # Whether a SELECT can write though it seems to call nothing but what is built in.
        self.hides_writes = any(
            name in facts.views or not unknown_calls(f"{name}(") for name in self.writers.all
        )

    def matters(self, name: str) -> bool:
        """Whether a write to this table may change a watched one."""
        if name in watched_by_name():
            return True
        if name not in self.active.all:
            return False
        reach = self.reach(name, WRITES)
        return reach.anywhere or not watched_by_name().keys().isdisjoint(reach.names)

    def is_inert(self, name: str) -> bool:
        """A quick look: whether any write to this table does only what it says."""
        return not (self.writers.all or name in self.active.all or name in self.facts.views)

    def run_by(self, sql: str) -> list[str]:
        """The functions that the SQL calls, and the views that it reads, which write."""
        if not self.writers.all:
            return []
        return [
            name
            for name in self.writers.mentioned_in(sql)
            if name in self.facts.views
            or re.search(rf"{re.escape(name)}\w*[\"`]?\s*(?:\(|/\*|--)", sql, re.IGNORECASE)
        ]

    def runs_anything(self, sql: str) -> bool:
        """Whether the SQL calls a function that may do anything, DDL included."""
        return any(self.reach(name, (RUN,)).anywhere for name in self.run_by(sql))

    def why_uncacheable(self, table: str) -> str | None:
        return self._volatile.get(short_name(table))

    def derived_from(self, table: str) -> list[Table]:
        return watched_as(self._with_readers(self.facts.readers.get(short_name(table), ())))

    def reach(self, name: str, kinds: tuple[str, ...]) -> Reach:
        if (found := self._reaches.get((name, kinds))) is None:
            found = self._reaches[name, kinds] = self._work_out(name, kinds)
        return found

    def _work_out(self, name: str, kinds: tuple[str, ...]) -> Reach:
        facts = self.facts
        own = self._with_children({(name, kind) for kind in kinds})
        assigns = {column for each in own if each in facts.effects for column in facts.effects[each].assigns}
        if assigns and UPDATE in kinds:
            own |= {(table, REKEY) for table, _ in own}
        caused: set[Event] = set()
        queue, anywhere = list(own), False
        while queue:
            if effects := facts.effects.get(queue.pop()):
                anywhere |= effects.anywhere
                events = effects.events | {(table, REKEY) for table, kind in effects.events if kind == UPDATE}
                fresh = self._with_children(events - caused) - caused
                caused |= fresh
                queue += fresh
        # A parent's rows are its children's, so writing them through it changes no others of its own.
        names = self._with_readers(table for table, kind in own if kind != RUN) - {name}
        names |= self._with_readers(table for table, kind in caused if kind != RUN)
        # A policy that reads its own table lets one row decide whether the others are seen.
        if kinds != (RUN,) and (
            name in facts.views or name in self._with_readers(facts.readers.get(name, ()))
        ):
            names.add(name)
        found = Reach(frozenset(names), anywhere, not facts.intercepted.isdisjoint(own), frozenset(assigns))
        return NOTHING if found == NOTHING else found

    def _with_children(self, events: set[Event]) -> set[Event]:
        found, queue = set(events), list(events)
        while queue:
            table, kind = queue.pop()
            kinds = (UPDATE, INSERT, DELETE) if kind == UPDATE else (kind,)  # a row can change partition
            fresh = {(child, each) for child in self.facts.children.get(table, ()) for each in kinds} - found
            found |= fresh
            queue += fresh
        return found

    def _with_readers(self, names: Iterable[str]) -> set[str]:
        found = set(names)
        queue = list(found)
        while queue:
            fresh = self.facts.readers.get(queue.pop(), set()) - found
            found |= fresh
            queue += fresh
        return found

    @cached_property
    def _digests(self) -> dict[str, str]:
        """For each name, all that decides when its rows change. ANY_COLUMN stands for every name."""
        causes: dict[str, set[str]] = defaultdict(set)
        events = [(name, kind) for name in self.active.all for kind in WRITES]
        for name, kind in (*events, *((name, RUN) for name in self.writers.all)):
            reach = self._work_out(name, (kind,))
            for reached in [ANY_COLUMN] if reach.anywhere else reach.names:
                causes[reached].add(f"{kind} {name}")
            if reach.intercepted or reach.assigns:
                causes[name].add(f"{kind} sets {sorted(reach.assigns)}")
            if kind == REKEY and name in self.facts.referenced:
                for reached in reach.names:
                    causes[reached].add(f"refers to {sorted(self.facts.referenced[name])}")
        for name, definitions in self.facts.definitions.items():
            if name in self.facts.views or name in self.facts.readers or name in self.facts.secured:
                for reader in self._with_readers([name]):
                    causes[reader] |= definitions
        if self.facts.schemas:
            causes[ANY_COLUMN] |= self.facts.schemas
        for name in self._volatile:
            causes[name].add("volatile")
        return {name: digest(repr(sorted(found))) for name, found in causes.items()}

    def digest_of(self, name: str) -> str:
        """Empty for a table that nothing changes but the statements that name it."""
        return self._digests.get(name, "") + self._digests.get(ANY_COLUMN, "")

    def differences(self, other: "Catalogue") -> list[Table]:
        """The watched tables that a write may have changed under one of the two, and not the other."""
        return watched_as(name for name in watched_by_name() if self.digest_of(name) != other.digest_of(name))


class _Unreadable(Catalogue):
    def is_inert(self, name: str) -> bool:
        return False

    def run_by(self, sql: str) -> list[str]:
        return [ANY_COLUMN]

    def runs_anything(self, sql: str) -> bool:
        return False  # there is no catalogue for it to change

    def matters(self, name: str) -> bool:
        return True

    def why_uncacheable(self, table: str) -> str:
        return "the database's catalogue could not be read, so its views and triggers are not known"

    def derived_from(self, table: str) -> list[Table]:
        return list(watched().tables.values())

    def reach(self, name: str, kinds: tuple[str, ...]) -> Reach:
        return Reach(anywhere=True, intercepted=True)

    def digest_of(self, name: str) -> str:
        return "unreadable"


EMPTY, UNREADABLE = Catalogue(Facts()), _Unreadable(Facts())
