"""Caching the absence of a deleted row. The DELETE stands in for the fill's query."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from django.apps import apps
from django.db import connections
from django.db.models import Model
from django.db.models.signals import post_delete, pre_delete

from autocache_refs.logs import logger
from autocache_refs.reading import engine
from autocache_refs.reading.reader import Reader
from autocache_refs.reading.session import Session, item_for
from autocache_refs.reading.source import Want
from autocache_refs.resets import until_reset
from autocache_refs.schema.registry import declarations
from autocache_refs.store.entry import Entry
from autocache_refs.writing.tracker import tracker_of
from autocache_refs.writing.transactions import Transaction

# A larger delete leaves the rest to be found missing when somebody asks.
MAX_PER_TRANSACTION = 100


class Prepared:
    def __init__(self) -> None:
        self.count = 0
        self.absences: dict[int, list[tuple[Session, Want]]] = {}


_prepared: WeakKeyDictionary[Transaction, Prepared] = WeakKeyDictionary()


@until_reset
def _controllers(concrete: Any) -> list[Any]:
    models = [model for model in declarations() if model._meta.concrete_model is concrete]
    return [controller for model in models for controller in declarations()[model]]


def connect_receivers() -> None:
    for model in apps.get_models():
        if _controllers(model._meta.concrete_model):
            pre_delete.connect(_take_stamps, sender=model)
            post_delete.connect(_note_absence, sender=model)


def _take_stamps(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    """Any insert of this pk that the DELETE does not see will drop a stamp taken here."""
    transaction = tracker_of(connections[using]).current()
    if transaction is None:
        return
    prepared = _prepared.setdefault(transaction, Prepared())
    prepared.count += 1
    if prepared.count > MAX_PER_TRANSACTION and transaction.test is None:
        return
    try:
        found = [
            _prepare(each.reader(), instance.pk, using) for each in _controllers(sender._meta.concrete_model)
        ]
    except Exception:  # from a site's own manager or make_key, which a delete must not depend on
        logger.debug("The absence of a deleted %s is not cached.", sender._meta.label, exc_info=True)
    else:
        prepared.absences[id(instance)] = [each for each in found if each]


def _prepare(reader: Reader, pk: Any, using: str) -> tuple[Session, Want] | None:
    if (source := reader.rows.source(using)) is None:
        return None
    session, want = Session(source), source.want(pk)
    session.filling = session.usable
    want.stamps = [*source.footprint.generations(source.copy_for(want)), *source.extra_stamps()]
    session.take(want.stamps)
    return session, want


def _note_absence(instance: Model, using: str, **kwargs: Any) -> None:
    tracker = tracker_of(connections[using])
    transaction = tracker.current()
    prepared = _prepared.get(transaction) if transaction else None
    absences = prepared.absences.pop(id(instance), ()) if prepared else ()
    # A trigger or a row-level policy can keep a row that Django believes it has deleted.
    if transaction is None or not tracker.deleted_all_named:
        return
    for session, want in absences:
        entry = Entry([])
        if session.stamp(want, entry):
            transaction.keep(want.key, entry)
            transaction.on_commit(partial(_share, session, want.key, entry))
        elif session.usable and session.store.in_database:  # which takes no stamps in a transaction
            transaction.on_commit(
                partial(engine.read_slowly, session.source, [Want(want.value, want.name, want.key)])
            )


def _share(session: Session, key: str, entry: Entry) -> None:
    item = item_for(key, entry)
    session.put([item] if item else [])
