"""Keeping one connection's writes up with the database's catalogue."""

import re
from dataclasses import dataclass, field
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any

from django.db import Error, connections

from autocache_refs.internals.connections import finish_statement
from autocache_refs.internals.framework import enclosing_test
from autocache_refs.schema.catalogue.bodies import unknown_calls
from autocache_refs.schema.catalogue.facts import short_name
from autocache_refs.schema.catalogue.graph import EMPTY, UNREADABLE, Catalogue
from autocache_refs.schema.catalogue.learning import asking
from autocache_refs.schema.databases import database_for
from autocache_refs.schema.tables import watched
from autocache_refs.store.base import Store, StoreError
from autocache_refs.support.conf import config
from autocache_refs.support.logs import warn
from autocache_refs.support.resets import until_reset
from autocache_refs.writing import announcements
from autocache_refs.writing.announcements import LEASE
from autocache_refs.writing.changes import Change, of_raw_sql
from autocache_refs.writing.delivery import Delivery
from autocache_refs.writing.statements import WRITE, Statement

if TYPE_CHECKING:
    from autocache_refs.writing.tracker import Tracker

# However large the catalogue is, a process spends at most one part in this many looking for changes.
THRIFT = 50
# Processes share a look that takes longer than this many seconds.
COSTLY = 0.02

_is_ddl = re.compile(r"\b(?:create|alter|drop|rename|attach|detach)\b", re.IGNORECASE).search
_starts_as_ddl = re.compile(r"\s*(?:create|alter|drop|rename)\b", re.IGNORECASE).match
_fires_deferred = re.compile(r"\bset\s+constraints\b", re.IGNORECASE).search
_is_about_catalogue = re.compile(
    r"\b(?:trigger|rule|view|function|procedure|routine|inherits?|partition|policy|rename|extension|schema"
    r"|attach|detach|row\s+level\s+security|foreign\s+table|virtual\s+table|engine|conflict|(?:delete|update)\s+(?:cascade|set))\b"
    r"""|\bdefault\s+\(?[\w."]+\(""",
    re.IGNORECASE,
).search

# libpq's transaction statuses.
_IDLE, _IN_TRANSACTION = 0, 2


@dataclass
class Knowledge:
    """What this process knows of one database, as everyone sees it."""

    database: str  # if it is not that in the settings
    catalogue: Catalogue | None = None
    as_of: float = -inf
    token: bytes | None = None
    lease_ends: float = -inf
    affordable_at: float = -inf
    cost: float = 0  # of its latest fingerprint, in seconds
    announced: Catalogue = EMPTY
    untold: set[str] = field(default_factory=set)  # the caches that the announcement did not reach


@until_reset
def _knowledge(alias: str, database: str | None) -> Knowledge:
    """`database` is as `ConnectionState` has it. Nothing is ever learnt of None."""
    return Knowledge(database or "")


class Lookout:
    """A write is worked out under the catalogue at hand, and confirmed once it has run and has committed."""

    def __init__(self, tracker: "Tracker") -> None:
        self.tracker, self.connection, self._state = tracker, tracker.connection, tracker.state
        self._alias = tracker.connection.alias
        self.used: Catalogue | None = None  # by writes that are yet to be confirmed
        self._compiled_under: Catalogue | None = None
        self._leased = Knowledge("")  # what the latest write went by
        self._own: Catalogue | None = None  # where this connection sees something else than others do
        self._own_until, self._own_database = -inf, ""
        self._reshaped = False  # by DDL that others have not been told of
        self._reshaping = self._committed = self._busy = False
        self._sql: str | None = None

    # What the tracker asks.

    def at_hand(self) -> Catalogue:
        return self._own or _knowledge(self._alias, self._state.database).catalogue or EMPTY

    def cares_about(self, table: str) -> bool:
        """Asked while a write is compiled, which must not reach the database."""
        catalogue = self._compiled_under = self.at_hand()
        return catalogue.matters(short_name(table))

    def lets_pass(self, sql: str) -> bool:
        """Whether a write that nobody cared about when it was compiled still changes nothing watched."""
        catalogue = self.for_write(sql)
        return catalogue is self._compiled_under and not catalogue.run_by(sql)

    def select_writes(self, sql: str) -> bool:
        catalogue = self.at_hand()
        if unknown_calls(sql) and self.connection.vendor != "sqlite":
            catalogue = self.current()
        elif not catalogue.hides_writes:
            return False
        return bool(catalogue.run_by(sql))

    def for_write(self, sql: str | None = None) -> Catalogue:
        known = self._leased = _knowledge(self._alias, self._state.database)
        catalogue = known.catalogue
        if catalogue is None or self._own or self._reshaped or monotonic() >= known.lease_ends:
            # In SQLite a transaction that reads before it writes fails if it meets another writer.
            first = self.used is None and self.connection.vendor == "sqlite" and self._in_transaction()
            catalogue = self.at_hand() if first else self.current()
        self.used, self._sql = self.used or catalogue, sql
        return catalogue

    def of_raw_sql(self, sql: str, statement: Statement) -> list[Change]:
        if not statement.writes:
            if (transaction := self.tracker.transaction) and _fires_deferred(sql):
                return [change for change in transaction.pending.values() if change.stamps is None]
            if not self.select_writes(sql):
                return []
            catalogue = self.for_write(sql)
        elif self._reshaped and _starts_as_ddl(sql) and not statement.several:
            # A migration is looked at once, when it commits.
            catalogue, self._reshaping = self.at_hand(), True
            self.used = self.used or catalogue
        else:
            catalogue = self.for_write(sql)
        runs_anything = statement.writes_anywhere or catalogue.runs_anything(sql)
        if runs_anything or (statement.writes and _is_ddl(sql) and _is_about_catalogue(sql)):
            self._reshaped = self._reshaping = True
        return of_raw_sql(sql, statement, catalogue)

    def ran(self, cursor: Any = None, *, committed: bool = False) -> None:
        """After a statement or a commit: invalidate what its writes reached under a newer catalogue."""
        if (used := self.used) is None or self._busy:
            return
        known = self._leased
        if used is known.catalogue and not (self._own or self._reshaped) and monotonic() < known.lease_ends:
            self._sql, self._reshaping = None, False
            if committed or not self._in_transaction():
                self.used = None
            return
        sql, reshaping, self._sql, self._reshaping = self._sql, self._reshaping, None, False
        self._committed = committed
        try:
            if reshaping or committed:
                self._own_until = -inf
            if reshaping and sql is None and self._hides_ddl():
                return
            catalogue, in_transaction = self.current(), self._in_transaction()
            self.used = catalogue if in_transaction else None
            if catalogue is not used and used is not UNREADABLE:
                self._make_up_for(used, catalogue, sql, cursor, in_transaction)
        finally:
            self._committed = False

    def undone(self, *, ended: bool) -> None:
        """After a rollback, whole or to a savepoint, which may have undone DDL."""
        self._own_until = -inf
        if ended:
            self.used, self._own = None, None

    def _make_up_for(
        self, used: Catalogue, catalogue: Catalogue, sql: str | None, cursor: Any, in_transaction: bool
    ) -> None:
        tables = catalogue.differences(used)
        if used is EMPTY and sql is not None:  # there was no earlier write, and nothing to compare with
            reached = {change.table for change in of_raw_sql(sql, WRITE, catalogue)}
            tables = [table for table in tables if table in reached]
        if in_transaction:
            self.tracker.note(list(map(Change, tables)))
        elif tables:
            if cursor is not None:
                finish_statement(cursor, None)
            Delivery(self.connection, self.tracker.realm(), map(Change, tables)).release()

    # What readers ask.

    def vouch_for(self, store: Store) -> None:
        """Raises StoreError unless the cache has heard of the catalogue as it is now."""
        known = _knowledge(self._alias, self._state.database)
        unannounced = known.catalogue is not known.announced and not enclosing_test(self.connection)
        if self.current(afresh=unannounced or monotonic() >= known.affordable_at) is UNREADABLE:
            raise StoreError("The catalogue could not be read.")
        if store.alias in known.untold:
            raise StoreError("A change to the catalogue could not be announced.")

    # Looking.

    def current(self, *, afresh: bool = False) -> Catalogue:
        known, now = _knowledge(self._alias, self._state.database), monotonic()
        if self._own is not None and now < self._own_until and self._own_database == self._state.database:
            return self._own
        if now < known.lease_ends and known.catalogue and not (self._reshaped or afresh):
            self._own = None
            return known.catalogue
        if self._busy:  # a cache that is a table is being written
            return self.at_hand()
        if self.connection.alias not in connections.settings or not watched().tables:
            return EMPTY
        if not self._can_ask():
            return self._own or known.catalogue or UNREADABLE
        self._busy = True
        try:
            if self._state.database is None:
                self._state.ask_for_database()
                known = _knowledge(self._alias, self._state.database)
            return self._renew(known, now, afresh)
        except Error as error:
            warn(
                "The catalogue of the database %r could not be read, so nothing is cached, and every write "
                "invalidates everything. %r",
                self.connection.alias,
                error,
            )
            return self._keep(UNREADABLE, now + LEASE)
        finally:
            self._busy = False

    def _renew(self, known: Knowledge, now: float, afresh: bool) -> Catalogue:
        database, interval = database_for(self.connection.alias), config().RECOVERY_INTERVAL
        in_transaction, token = self._in_transaction(), None
        apart = (self._reshaped and self._hides_ddl()) or not database.is_behind(self.connection)
        if not apart and self.connection.vendor != "sqlite":  # which is quicker to ask than any cache
            token = announcements.token(database.realm)
            due = max(known.affordable_at, known.as_of + (interval if token else 0))
            if known.catalogue and token == known.token and now < due and not (afresh or self._reshaped):
                known.lease_ends, self._own = min(now + LEASE, due), None
                return known.catalogue
            if token and token == known.token and self._another_has_looked(known):
                known.as_of, known.lease_ends, self._own = now, now + LEASE, None
                known.affordable_at = now + THRIFT * known.cost
                return known.announced
        old = in_transaction and self._has_snapshot()
        as_of = self.tracker.visibility.began_at if old else now
        if old and not apart and known.catalogue and as_of < known.as_of:
            return self._keep(known.catalogue, now + interval)
        catalogue = self._ask(known, in_transaction)
        if apart or catalogue.facts.private:
            self._reshaped |= catalogue.facts.private
            return self._keep(catalogue, now + (interval if in_transaction else LEASE))
        self._reshaped, self._own = False, None
        if as_of >= known.as_of or known.catalogue is None:
            known.catalogue, known.as_of = catalogue, as_of
            known.token, known.lease_ends = None if old else token, as_of + LEASE
        self._announce(known, catalogue, in_transaction)
        if known.cost > COSTLY and not old:
            announcements.share_look(database.realm, catalogue)
        return self._keep(catalogue, now + interval) if old else catalogue

    def _another_has_looked(self, known: Knowledge) -> bool:
        """So that a large catalogue costs the server no more for being watched by many processes."""
        settled = known.catalogue is known.announced and not (known.untold or self._reshaped)
        return (
            known.cost > COSTLY and settled and announcements.was_seen(self.tracker.realm(), known.announced)
        )

    def _ask(self, known: Knowledge, in_transaction: bool) -> Catalogue:
        with asking(self.connection, in_transaction=in_transaction, database=known.database) as question:
            started = monotonic()
            fingerprint = question.fingerprint()
            # It can only double, so that one slow moment does not put off the next look.
            known.cost = min(monotonic() - started, max(2 * known.cost, COSTLY / 2))
            known.affordable_at = started + THRIFT * known.cost
            # SQLite gives a version out again after a rollback.
            own = None if self.connection.vendor == "sqlite" else self._own
            same = (each for each in (known.catalogue, own) if each and each.fingerprint == fingerprint)
            return next(same, None) or question.catalogue(fingerprint)

    def _announce(self, known: Knowledge, catalogue: Catalogue, in_transaction: bool) -> None:
        if (catalogue is known.announced and not known.untold) or enclosing_test(self.connection):
            return  # a test shares nothing
        quiet = announcements.concerns_nothing
        if not (quiet(catalogue) and quiet(known.announced)) or known.untold:
            known.untold = announcements.announce(
                self.connection,
                self.tracker.realm(),
                known.database,
                catalogue,
                in_transaction=in_transaction,
            )
        known.announced = catalogue

    def _keep(self, catalogue: Catalogue, until: float) -> Catalogue:
        self._own, self._own_until, self._own_database = catalogue, until, self._state.database or ""
        return catalogue

    # The state of the connection. Django's own idea of it lags behind a commit.

    def _status(self) -> int | None:
        return getattr(getattr(self.connection.connection, "info", None), "transaction_status", None)

    def _in_transaction(self) -> bool:
        if self._committed or (driver := self.connection.connection) is None:
            return False
        if self.connection.vendor == "sqlite":
            return bool(driver.in_transaction)
        status = self._status()
        return self.tracker.in_transaction() if status is None else status != _IDLE

    def _hides_ddl(self) -> bool:
        return self.connection.vendor != "mysql" and self._in_transaction()

    def _has_snapshot(self) -> bool:
        """Whether the catalogue would be read as it was when the transaction began."""
        if self.connection.vendor == "sqlite":
            return self.used is None  # one that has written is the latest
        return self.connection.vendor == "postgresql" and self.tracker.visibility.has_snapshot()

    def _can_ask(self) -> bool:
        """Not in a transaction that has failed, nor in a pipeline, which a question would commit."""
        if self._status() not in (None, _IDLE, _IN_TRANSACTION):
            return False
        return not getattr(getattr(self.connection.connection, "pgconn", None), "pipeline_status", 0)
