"""Whatever, on one connection, chooses the rows that its next query sees: a schema, a role, a setting.

The server is asked once for what a new connection is like, and again only after SQL that may have
changed that in a way that cannot be read off the statement.
"""

import os
from threading import Lock
from typing import Any
from weakref import WeakSet

from django.db import Error, connections

from autocache_refs.internals import site_code
from autocache_refs.schema.tables import watched
from autocache_refs.support.logs import logger, warn
from autocache_refs.support.resets import on_reset, until_reset
from autocache_refs.writing.state_questions import (
    DEFAULTS,
    USER,
    Questions,
    Values,
    can_ask,
    current_database,
    describe,
)
from autocache_refs.writing.state_statements import ANYTHING, DATABASE, TEMPORARY, effect_of, looks_like_state
from autocache_refs.writing.statements import Statement, text_of

# The aliases whose state is "" on every thread's connection.
plain: set[str] = set()
on_reset(plain.clear)

_SETTINGS = ("NAME", "HOST", "PORT", "USER", "OPTIONS", "TIME_ZONE")
_ENVIRONMENT = ("PGOPTIONS", "PGUSER", "PGSERVICE")


class Alias:
    """What this process has learnt about all the connections of one alias."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.fresh: dict[str, Values] = {}  # the state of a new connection, by how it is made
        self.varying: frozenset[str] = frozenset()  # the parts in which new connections differ
        self.revision = 0  # counts the changes that outdate every connection's answer
        self.inspected = self.left = False
        self._lock = Lock()

    def vary(self, names: frozenset[str]) -> None:
        self.leave()
        self.varying |= names

    def compare(self, made_with: str, answer: Values, *, untouched: bool) -> None:
        """Learn from a connection's answer. An `untouched` one is as it was when it was new."""
        earlier = self.fresh.setdefault(made_with, answer) if untouched else self.fresh.get(made_with)
        if earlier is None:
            return
        names = frozenset(name for name in {*earlier, *answer} if earlier.get(name) != answer.get(name))
        if not names.isdisjoint((USER, DEFAULTS)):
            self.vary(frozenset({ANYTHING}))
            self.fresh[made_with] = {**earlier, USER: answer[USER], DEFAULTS: answer[DEFAULTS]}
            self.revision += 1
        elif untouched and (names := names - self.varying - {TEMPORARY}):
            self.vary(names)

    def leave(self) -> None:
        with self._lock:
            self.left = True
            plain.discard(self.name)

    def enter(self) -> None:
        with self._lock:
            if not self.left and self is _alias(self.name):
                plain.add(self.name)


_alias = until_reset(Alias)
# These outlast a reset, as connections and pools do.
_caught: set[object] = set()  # the code of the execute wrappers that have been seen to change the state
_questions: dict[str, Questions] = {}
_left_in_pool: dict[str, frozenset[str]] = {}  # by how the connections are made
_unusual: dict[str, WeakSet["ConnectionState"]] = {}


class ConnectionState:
    def __init__(self, connection: Any) -> None:
        self.connection, self.name = connection, connection.alias
        self.questions = _questions.setdefault(self.name, Questions())
        self.lazy = site_code.prepares_cursors(connection, looks_like_state)
        self.pools = site_code.may_pool(connection)
        self.connecting = False
        self._wrappers: list[Any] = []  # the execute wrappers that have SQL to change the state
        self._unusual = _unusual.setdefault(self.name, WeakSet())
        self._start_over()
        if connection.connection is not None:
            self._unsure.add(ANYTHING)
        site_code.on_new_execute_wrapper(connection, self._wrapper_added)

    def _start_over(self) -> None:
        self._made_with = self._recipe()
        self._answer: Values | None = None  # None: that of a new connection
        self._revision = 0  # the alias's, at the time of the answer
        self._assigned: Values = {}  # since the answer
        self._unsure: set[str] = set()
        self._changed: set[str] = set()  # since it connected
        self._undoable: set[str] = set()  # in the open transaction
        self._has_temporary = False
        # The database that USE has chosen: "" for that in the settings, and None until it is asked for.
        self.database: str | None = None if DATABASE in _left_in_pool.get(self._made_with, ()) else ""

    def _recipe(self) -> str:
        settings = self.connection.settings_dict
        return repr([*map(settings.get, _SETTINGS), *map(os.environ.get, _ENVIRONMENT)])

    # Being told.

    def renewed(self) -> None:
        """The connection has closed, or is about to open."""
        if self.pools and self._changed:
            _left_in_pool[self._made_with] = _left_in_pool.get(self._made_with, frozenset()) | self._changed
        elif not self._wrappers:
            self._unusual.discard(self)
        self._start_over()
        if self.name in plain and self._made_with not in _alias(self.name).fresh:
            _alias(self.name).leave()

    def follow(
        self, statement: Statement, sql: Any, params: Any, *, failed: bool, inside: bool, below: bool
    ) -> None:
        """Take note of raw SQL that has just run, perhaps `inside` a transaction or `below` Django."""
        if statement.controls:
            self.transaction_ended(wholly=not inside)
        if not (statement.sets_state or statement.runs_code or statement.defines):
            return
        vendor, text = self.connection.vendor, text_of(sql, self.connection)
        names, values = effect_of(vendor, text, params) if statement.sets_state else (frozenset(), None)
        if not (statement.defines or statement.runs_code):
            names -= {TEMPORARY}  # the word was a column's name
        if TEMPORARY in names or (statement.defines and self._has_temporary):
            self._has_temporary, names = True, names | {TEMPORARY}
            if vendor == "mysql":
                self.questions.maybe_temporary |= {table.name for table in watched().mentioned_in(text)}
        # These seldom change anything, so the alias stays plain unless the server says that they did.
        doubtful = names <= {TEMPORARY}
        if vendor == "postgresql" and (statement.runs_code or statement.grants) and values is None:
            names |= {ANYTHING}
        elif vendor == "mysql" and statement.runs_code and _alias(self.name).left:
            names, doubtful = names | self.questions.names, False
        if not names:
            return
        self.questions.learn(names)
        if DATABASE in names and vendor == "mysql":
            self.database = None if values is None or failed else self._unless_usual(values[DATABASE])
        if values is None or failed:
            self._unsure |= names
        else:
            self._assigned.update(values)
            self._unsure -= names
        if inside:
            self._undoable |= names
        results_wait = statement.several or (below and vendor == "mysql")
        if doubtful and not (failed or results_wait) and self._is_still_ordinary():
            return
        if statement.grants:
            _alias(self.name).fresh.clear()
        if not doubtful:
            for wrapper in site_code.wrappers_at_work(self.connection, own=not below):
                _caught.add(site_code.code_of(wrapper))
                self._wrapper_added(wrapper)
        self._changed |= names
        self._stand_out()
        if self.connecting:
            _alias(self.name).vary(names)

    def _is_still_ordinary(self) -> bool:
        return not _alias(self.name).left and self._ask() and describe(self._known(), self.connection) == ""

    def transaction_ended(self, *, wholly: bool = True) -> None:
        """It may have undone what was set in it."""
        if self._undoable:
            self._unsure |= self._undoable
            if wholly:
                self._undoable = set()

    def _wrapper_added(self, wrapper: Any) -> None:
        if site_code.code_of(wrapper) in _caught or site_code.holds_text(wrapper, looks_like_state):
            self._wrappers = [*(each for each in self._installed_wrappers() if each != wrapper), wrapper]
            self._stand_out()

    def _installed_wrappers(self) -> list[Any]:
        return [each for each in self._wrappers if each in self.connection.execute_wrappers]

    def _stand_out(self) -> None:
        self._unusual.add(self)
        _alias(self.name).leave()

    # Telling.

    def text(self) -> str | None:
        alias, connection = _alias(self.name), self.connection
        if not alias.inspected:
            if site_code.prepares_connections(connection, looks_like_state):
                alias.vary(frozenset({ANYTHING}))
            alias.inspected = True
        if self._wrappers and not self._is_rid_of_wrappers():
            return None
        if connection.connection is not None and not connection.in_atomic_block and self._changed:
            connection.close_if_health_check_failed()  # as the next query would
        if connection.connection is None:
            self.renewed()
        if (coming := self._coming(alias)) is None:
            return None
        if self._must_ask(alias, coming) and not self._ask():
            return None
        text = describe({**self._known(), **coming}, connection)
        if text != "":
            self._stand_out()
        elif not (alias.left or self.name in plain or self._unusual or self._made_with in _left_in_pool):
            alias.enter()
        return text

    def ask_for_database(self) -> None:
        """Raises what the connection raises."""
        self.database = self._unless_usual(current_database(self.connection))

    def _unless_usual(self, database: str) -> str:
        return "" if database == self.connection.settings_dict["NAME"] else database

    def _is_rid_of_wrappers(self) -> bool:
        self._wrappers = self._installed_wrappers()
        self._unsure.add(ANYTHING)
        self._changed.add(ANYTHING)
        if self._wrappers:
            warn(
                "Reads from the database %r are not cached while the execute wrapper %r is installed, "
                "because it may change the connection's schema, role or settings.",
                self.name,
                self._wrappers[0],
            )
        return not self._wrappers

    def _coming(self, alias: Alias) -> Values | None:
        """What the backend will set when the next query asks it for a cursor."""
        coming: Values = {}
        if not self.lazy:
            return coming
        try:
            for sql, params in site_code.rehearse_cursor(self.connection):
                names, values = effect_of(self.connection.vendor, text_of(sql, self.connection), params)
                if names and values is None:
                    raise ValueError(f"The effect of {sql!r} cannot be foreseen.")
                coming.update(values or {})
        except Exception as error:
            message = (
                "Reads from the database %r are not cached, because of how its backend makes cursors: %r"
            )
            warn(message, self.name, error)
            alias.leave()
            return None
        if not (alias.left and alias.varying.issuperset(coming)):
            alias.vary(frozenset(coming))
        return coming

    def _must_ask(self, alias: Alias, coming: Values) -> bool:
        unsure = self._unsure
        if self._answer is None:
            if self._made_with not in alias.fresh:
                return True
            unsure = unsure | (
                (alias.varying | _left_in_pool.get(self._made_with, set())) - self._assigned.keys()
            )
        elif self._revision != alias.revision:
            return True
        return not unsure <= coming.keys()

    def _known(self) -> Values:
        answer = _alias(self.name).fresh.get(self._made_with) if self._answer is None else self._answer
        # Another thread may have just discarded it, and no rows may be shared on a guess.
        return {**({"unknown": os.urandom(8)} if answer is None else answer), **self._assigned}

    def _ask(self) -> bool:
        alias = _alias(self.name)
        if not can_ask(self.connection):
            alias.fresh[self._made_with] = {}
            return not (self._changed or alias.varying)
        try:
            answer = self.questions.ask(self.connection)
        except Error:
            logger.debug("The state of a connection to %r could not be read.", self.name, exc_info=True)
            return False
        alias.compare(self._made_with, answer, untouched=self._unsure | self._changed <= alias.varying)
        self._answer, self._revision, self._assigned, self._unsure = answer, alias.revision, {}, set()
        return True

    def check_again(self) -> None:
        """Notice what others have changed: a role's defaults, a schema for the user, a first policy."""
        asked_before = self._answer is not None or self._made_with in _alias(self.name).fresh
        if asked_before and self.connection.vendor == "postgresql" and self._ask():
            self.text()


def state_of(connection: Any) -> str | None:
    """Text for what chooses the next query's rows: "" if nothing does, and None if there is no telling."""
    if not hasattr(connection, "autocache_observer"):
        return None  # its statements have not been followed
    state: ConnectionState = connection.autocache_observer.state
    return state.text()


def on_new_receiver(receiver: Any) -> None:
    if site_code.holds_text(receiver, looks_like_state):
        for name in connections:
            _alias(name).vary(frozenset({ANYTHING}))
