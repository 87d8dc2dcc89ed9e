"""Accounting for the SQL that reaches the database while output is being recorded."""

import functools
import re
import sys
from traceback import walk_stack
from typing import Any

from django.apps import apps
from django.db import DEFAULT_DB_ALIAS, connections

from autocache_refs.entries.recording import FAILED, UNVOUCHED, Recording, Refusal, recorded_by, recording
from autocache_refs.internals.drivers import eavesdroppers
from autocache_refs.internals.errors import on_database_error
from autocache_refs.reading.sql import analyse
from autocache_refs.schema.catalogue import why_uncacheable
from autocache_refs.schema.databases import database_for, primary_of
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.tables import bare_name, watched
from autocache_refs.store.base import Store, StoreError
from autocache_refs.store.stores import store_for
from autocache_refs.support.resets import until_reset
from autocache_refs.support.scopes import bypassing
from autocache_refs.writing.statements import classify, text_of
from autocache_refs.writing.tracker import Tracker, onlookers

# The timeout bounds what depends on these, as it does for the clock in Python.
_CLOCK = frozenset({"NOW", "CURRENT_TIMESTAMP", "STATEMENT_TIMESTAMP", "STRFTIME"})
# A quoted name that is neither a column nor an alias.
_quoted = re.compile(r"""(?<!\.)(?<! as )["`]([^"`\s]+)["`]""").findall
_words = re.compile(r"\w+").findall
# These read no table. What they choose for later queries is among the output's circumstances.
_sets_state = re.compile(
    r"\s*(?:set|reset|select\s+set_config\s*\((?!.*\b(?:from|select)\b))", re.I | re.S
).match


@until_reset
def _model_tables() -> frozenset[str]:
    return frozenset(bare_name(model._meta.db_table) for model in apps.get_models(include_auto_created=True))


def _on_statement(tracker: Tracker, sql: Any) -> None:
    active = recording.get()
    if active is None or active.refusal is not None:
        return
    refusal: Refusal | None = FAILED
    try:
        with recorded_by(None):
            refusal = _account_for(text_of(sql, tracker.connection), tracker, active)
    finally:
        if refusal is not None:
            active.refuse(refusal)


def _on_driver_statement(tracker: Tracker, sql: Any) -> None:
    """Backends use the driver too, to set a connection up, but not for a model's table."""
    active = recording.get()
    if active is None or active.refusal is not None:
        return
    if any(frame.f_code is Tracker.__call__.__code__ for frame, _ in walk_stack(sys._getframe(1))):
        return  # it came through Django, and has been accounted for
    text = text_of(sql, tracker.connection)
    if not _model_tables().isdisjoint([*_words(text.lower()), *_quoted(text.lower())]):
        active.refuse(Refusal("it sent SQL on the driver's own connection", text[:200]))


def _account_for(sql: str, tracker: Tracker, active: Recording) -> Refusal | None:
    statement, alias = classify(sql), tracker.connection.alias
    if statement.writes or tracker.lookout.select_writes(sql):
        return Refusal("it wrote to a database", sql[:200])
    if not statement.several and (statement.controls or (statement.sets_state and _sets_state(sql))):
        return None
    if bypassing.get():
        return Refusal("it read under bypass()")
    analysis = analyse(sql, _CLOCK)
    if analysis.impurity or statement.several:
        return Refusal(
            "it ran SQL that may depend on more than its tables", f"{analysis.impurity} in {sql[:200]}"
        )
    if (
        alias not in connections.settings
        or primary_of(alias) != alias
        or not database_for(alias).is_behind(tracker.connection)
        or (alias != DEFAULT_DB_ALIAS and tracker.visibility.is_standby())
    ):
        return Refusal("it ran a query on a replica, or on a connection that is not in DATABASES", alias)
    wanted: dict[Store, list[str]] = {}
    # A model's table counts wherever it is named, in case raw SQL reaches it in a way that was not foreseen.
    for name in {*map(bare_name, analysis.tables), *_model_tables().intersection(_quoted(sql.lower()))}:
        tables = watched().by_bare_name.get(name)
        if not tables or not all(table.backends for table in tables):
            return Refusal("it read a table whose writes are not watched", name)
        for table in tables:
            if reason := why_uncacheable(tracker.connection, table.name):
                return Refusal("it read a table that can change without a write", f"{name}: {reason}")
            store = active.store if active.store.alias in table.backends else store_for(min(table.backends))
            wanted.setdefault(store, []).append(stamps_of(database_for(alias).realm, table.name).writes)
    active.aliases.add(alias)
    transaction = tracker.current()
    written = transaction is not None and any(map(transaction.touches, wanted.values()))
    if written or not tracker.visibility.sees_latest():
        active.confine(filter(None, [transaction]))
    return None if all(take(active, *each) for each in wanted.items()) else UNVOUCHED


def take(active: Recording, store: Store, stamps: list[str]) -> bool:
    """Make the output depend on these. A token that was taken earlier vouches for a later query too."""
    known = active.tokens.get(store, {})
    if fresh := [stamp for stamp in stamps if stamp not in known]:
        try:
            tokens, _ = store.take(fresh, None, None)
        except StoreError:
            return False
        if None in tokens:
            return False
        active.depend(store, zip(fresh, filter(None, tokens), strict=True))
    return True


def _on_error() -> None:
    if (active := recording.get()) is not None:
        active.refuse(FAILED)


@functools.cache
def watch_statements() -> None:
    onlookers.append(_on_statement)
    eavesdroppers.append(_on_driver_statement)
    on_database_error(_on_error)
