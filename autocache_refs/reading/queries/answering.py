"""Deciding, where the compiler would run a query, whether an entry answers it."""

import os
from asyncio import _get_running_loop
from time import perf_counter
from typing import Any

from django.apps import apps

from autocache_refs.entries.loader import Read
from autocache_refs.entries.modes import read_entries, read_unstored
from autocache_refs.entries.recording import recording
from autocache_refs.entries.tiers import local_entry
from autocache_refs.internals.deciding import DECIDES, REFRESHES, Wish, mark_of, wish
from autocache_refs.internals.framework import enclosing_test, is_tests_own_transaction
from autocache_refs.internals.outlines import Outline
from autocache_refs.internals.queries import is_plain_get
from autocache_refs.internals.selects import (
    Columns,
    Compilation,
    Template,
    compile_traced,
    is_compiled,
    skip_compiling,
)
from autocache_refs.reading.chooser import shared_state
from autocache_refs.reading.instances import own_rows
from autocache_refs.reading.model_stamps import Uncacheable
from autocache_refs.reading.queries.loader import QueryLoader
from autocache_refs.reading.queries.parameters import spelled
from autocache_refs.reading.queries.structures import QueryEvent, Structure, query_observers, structures
from autocache_refs.reading.queries.tables import not_automatic, region_for, tables_of
from autocache_refs.schema.automatic import NEVER, automatic_models
from autocache_refs.schema.databases import database_for
from autocache_refs.store.entry import Entry, Row
from autocache_refs.support.keys import digest
from autocache_refs.support.logs import warn
from autocache_refs.support.recent import Recent
from autocache_refs.support.resets import on_reset
from autocache_refs.support.scopes import bypassing, current_scope, renew_scope
from autocache_refs.writing.connection_state import plain

# The bytes, roughly, that a process spends on remembering queries with their values.
BUDGET = 32 * 1024 * 1024

loaders: Recent[QueryLoader] = Recent(BUDGET)
on_reset(loaders.clear)


def answer(compiler: Any) -> list[Row] | None:
    """The query's rows, or None if the ORM is to ask the database."""
    query, connection = compiler.query, compiler.connection
    wanted = wish.get()
    if type(wanted) is not str:
        wanted = mark_of(query) or wanted
    if bypassing.get() or not apps.models_ready or compiler.using != connection.alias:
        return None
    if type(wanted) is not tuple and query.model not in automatic_models():
        if query_observers and query.model is not None:  # checking a constraint reads no model
            _tell_not_automatic(compiler, wanted)
        return None
    outline = Outline(query)
    outline.parts += (connection.alias, compiler.elide_empty, wanted)
    parts, compilation = tuple(outline.parts), None
    if (structure := structures.get(parts)) is None:
        structure, compilation = _study(compiler, outline, parts)
    try:
        if type(wanted) is str and not _reports_stamps(wanted, connection):
            raise Uncacheable(wanted)
        state = state_of(connection)
        loader, novel = _loader(compiler, structure, outline, compilation, wanted, state)
        if loader is None:
            return None
        if type(wanted) is str:
            _decline(structure, wanted)
            return own_rows(read_unstored(loader, Read(None, loader.name, "")))
        if (shortcut := connection.__dict__.get("autocache_shortcut")) and loader.reusable:
            key, (field, value) = shortcut
            # A router or a receiver may make queries of its own meanwhile.
            if query.model is key[0].field.related_model and is_plain_get(query, field, value):
                loaders.put(key, loader, loader.size)
        rows, tier = _read(loader, novel * (4 if outline.has_time else 1), connection)
    except Uncacheable as reason:
        _decline(structure, str(reason))
        template, columns = structure.template, structure.columns
        if (
            template
            and columns
            and not (is_compiled(compiler) or template.spare_compiling(compiler, columns, outline))
        ):
            structure.template = None  # its SQL varies, so trying costs more than it saves
        return None
    for observer in query_observers:
        observer(QueryEvent(structure, tier, structure.unstored if tier == "database" else None))
    return rows


def _tell_not_automatic(compiler: Any, wanted: Wish) -> None:
    """Its structure is not remembered, since nothing will be cached for it."""
    label = compiler.query.model._meta.label
    if label not in NEVER:
        reason = wanted if type(wanted) is str else not_automatic(label)
        _decline(Structure(label, compile_traced(compiler).sql), reason)


def _reports_stamps(reason: str, connection: Any) -> bool:
    """Whether output that is being recorded should depend on such a read's rows, and not its tables."""
    active, alias = recording.get(), connection.alias
    recorded = active is not None and active.refusal is None
    return recorded and reason in (DECIDES, REFRESHES) and database_for(alias).alias == alias


def _remember(structure: Structure, compiler: Any, compilation: Compilation, outline: Outline) -> None:
    if compilation.sql and outline.pure and compilation.trace.pure:
        structure.columns = structure.columns or Columns(compiler)
        structure.template = structure.template or Template.of(compiler, compilation, outline)


def _study(compiler: Any, outline: Outline, parts: tuple[Any, ...]) -> tuple[Structure, Compilation]:
    started = perf_counter()
    compilation = compile_traced(compiler)
    structure = Structure(compiler.query.model._meta.label, compilation.sql)
    structure.compile_seconds = perf_counter() - started
    _remember(structure, compiler, compilation, outline)
    size = 1000 + 50 * len(parts) + len(compilation.sql) + 500 * len(compiler.select or ())
    return structures.put(parts, structure, size), compilation


def state_of(connection: Any) -> str:
    """What chooses the rows on this connection. Raises Uncacheable if no entry may answer for it now."""
    if connection.needs_rollback or (_get_running_loop() and not os.environ.get("DJANGO_ALLOW_ASYNC_UNSAFE")):
        raise Uncacheable("Django refuses it")
    alias, visibility = connection.alias, connection.autocache_observer.visibility
    database = database_for(alias)
    if alias == database.alias and not database.is_behind(connection):
        raise Uncacheable("its connection is not the one that DATABASES describes")
    if visibility.in_transaction():
        if visibility.has_failed():
            raise Uncacheable("its transaction has failed")
        if not is_tests_own_transaction(connection) and visibility.has_snapshot():
            raise Uncacheable("its transaction has a snapshot (use read committed, or read outside it)")
    if alias in plain and database.alias in plain:
        return ""
    if (state := shared_state(alias, database.alias)) is None:
        raise Uncacheable("there is no telling which schema, role or settings its connection has")
    return state


def _loader(
    compiler: Any,
    structure: Structure,
    outline: Outline,
    compilation: Compilation | None,
    wanted: Wish,
    state: str,
) -> tuple[QueryLoader | None, bool]:
    """The query's loader, or None if it can match nothing, and whether that is new. Raises Uncacheable."""
    values = (structure, state, *outline.values) if outline.pure else None
    if values and structure.columns:
        if loader := loaders.get(values):
            skip_compiling(compiler, structure.columns, loader.sql, loader.params)
            return loader, False
        _require_worth(structure, values)
    sql, params, trace = compilation = compilation or compile_traced(compiler)
    if not sql:
        return None, False
    structure.sql = structure.sql or sql
    try:
        tables, text = tables_of(compiler, compilation), spelled(params)
        region = region_for(compiler.query.model, tuple(tables), wanted)
    except Uncacheable as reason:
        if type(wanted) is tuple:
            warn("Reads of %s go to the database, because %s.", structure.label, reason)
        raise
    name = digest(f"{sql}\0{text}")
    _remember(structure, compiler, compilation, outline)
    if not (reusable := bool(values and trace.pure)):
        values = (structure, state, name)
        if loader := loaders.get(values):
            return loader, False
        _require_worth(structure, values)
    database = database_for(compiler.connection.alias)
    loader = QueryLoader(region, database, structure, compiler, compilation, tables, name, state)
    loader.reusable = reusable
    loader.size = 3000 + 3 * len(text) + 400 * len(params) + (0 if loader.sql is structure.sql else len(sql))
    return loaders.put(values, loader, loader.size), True


def _require_worth(structure: Structure, values: Any) -> None:
    # Output that is being recorded needs the stamps even of what is not stored.
    if recording.get() is None and (reason := structure.declines(values)):
        raise Uncacheable(reason)


def local_hit(loader: QueryLoader) -> Entry | None:
    """Raises Uncacheable."""
    if (scope := current_scope.get()) is not None and scope.may_lock:
        renew_scope()
    if (entry := local_entry(loader, loader.key(), loader.name)) is not None:
        loader.region.counters.local_hits += 1
        loader.structure.hit()
        loader.unpaid = False
    return entry


def _read(loader: QueryLoader, novel: int, connection: Any) -> tuple[list[Row], str | None]:
    """`novel` is what a fill counts against its structure: more for a time, which is nearly always now."""
    if (entry := local_hit(loader)) is not None:
        return own_rows(entry), "local"
    structure, read = loader.structure, Read(None, loader.name, loader.key())
    # What a test has cached must not depend on the tests that ran before it.
    backs_off = enclosing_test(connection) is None
    unseen = loader.name if novel and recording.get() is not None else None
    if backs_off and (reason := _has_written(loader, connection) or structure.declines(unseen)):
        if recording.get() is None:
            raise Uncacheable(reason)
        _decline(structure, reason)
        return own_rows(read_unstored(loader, read)), None
    (entry,) = read_entries(loader, [read])
    if read.tier == "database":
        structure.filled(novel=novel * backs_off, wasted=backs_off and loader.unpaid)
    else:
        structure.hit()
    loader.unpaid = read.tier == "database"
    return own_rows(entry), read.tier


def _has_written(loader: QueryLoader, connection: Any) -> str | None:
    """What is filled then is for that transaction alone, which seldom asks again."""
    transaction = connection.autocache_observer.transaction
    written = transaction is not None and transaction.touches(loader.write_stamps)
    return "its transaction has written to one of its tables" if written else None


def _decline(structure: Structure, reason: str) -> None:
    structure.uncached += 1
    structure.reason = reason
    for observer in query_observers:
        observer(QueryEvent(structure, None, reason))
