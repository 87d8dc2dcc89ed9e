"""Caching the absence of a deleted row. The DELETE stands in for the fill's query."""

from collections.abc import Callable
from functools import partial
from typing import Any

from autocache_refs.reading import engine
from autocache_refs.reading.session import Session, item_for
from autocache_refs.schema.registry import declarations
from autocache_refs.store.entry import Entry
from autocache_refs.support.logs import logger
from autocache_refs.support.resets import until_reset
from autocache_refs.writing.changes import Change
from autocache_refs.writing.tracker import Tracker

# A larger delete leaves the rest to be found missing when somebody asks.
MAX_PER_TRANSACTION = 100


@until_reset
def _controllers(table: str) -> list[Any]:
    return [
        each for model, found in declarations().items() if model._meta.db_table == table for each in found
    ]


def before_delete(tracker: Tracker, change: Change) -> Callable[[Change], None]:
    """Any insert of a pk that the DELETE does not see will drop a stamp that is taken here."""
    transaction, sessions = tracker.current(), []
    if transaction is None or transaction.test or transaction.absences < MAX_PER_TRANSACTION:
        for controller in _controllers(change.table.name):
            # A site's own manager is not called, since its delete must not depend on it.
            plan = controller.reader().rows if controller.options().backend in change.table.backends else None
            if plan is not None and plan.constant and (source := plan.source(tracker.connection.alias)):
                session = Session(source, reads=False)
                session.filling = session.usable and not source.store.in_database
                copies = map(source.footprint.generations, range(source.store.spread))
                session.take([*source.extra_stamps(), *(stamp for stamps in copies for stamp in stamps)])
                sessions.append(session)
    return partial(_after_delete, tracker, sessions)


def _after_delete(tracker: Tracker, sessions: list[Session], change: Change) -> None:
    named = [row[0] if len(row) == 1 else row for row in change.rows]
    pks = (named if change.removed is None else change.removed)[:MAX_PER_TRANSACTION]
    if transaction := tracker.current():
        transaction.absences += len(pks)
    for session in sessions if pks else ():
        if change.removed is None or session.store.in_database:
            # The server does not say what it removed, or stamps could not be taken: ask afterwards.
            tracker.when_committed(partial(engine.read, session.source, pks), in_autocommit=True)
        elif session.filling:
            try:
                _note_absences(tracker, session, pks)
            except Exception:  # from a site's own make_key
                logger.debug("An absence of %s is not cached.", session.source.namespace.label, exc_info=True)


def _note_absences(tracker: Tracker, session: Session, pks: list[Any]) -> None:
    source, items = session.source, []
    for want in map(source.want, pks):
        want.stamps = [*source.footprint.generations(source.copy_for(want)), *source.extra_stamps()]
        entry = Entry([])
        if session.stamp(want, entry) and (item := item_for(want.key, entry)):
            items.append(item)
            if session.transaction is not None:
                session.transaction.keep(want.key, entry)
    tracker.when_committed(partial(session.put, items))
