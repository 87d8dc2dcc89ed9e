"""Caching the absence of a deleted row. The DELETE stands in for the fill's query."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.tiers import Tiers, item_for
from autocache_refs.schema.registry import declarations
from autocache_refs.store.base import Item, StoreError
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
    transaction, fills = tracker.current(), []
    if transaction is None or transaction.test or transaction.absences < MAX_PER_TRANSACTION:
        for controller in _controllers(change.table.name):
            # A site's own manager is not called, since its delete must not depend on it.
            rows = (
                controller.cached_model().rows
                if controller.options().backend in change.table.backends
                else None
            )
            if rows is not None and rows.constant and (loader := rows.loader(tracker.connection.alias)):
                tiers, fill = Tiers(loader), Fill(loader.region)
                copies = map(loader.stamps.generations, range(loader.store.spread))
                with suppress(StoreError):  # the delete's own invalidation will report it
                    if tiers.as_configured and not loader.store.in_database:
                        fill.begin(
                            [*loader.extra_stamps(), *(stamp for stamps in copies for stamp in stamps)]
                        )
                fills.append((loader, tiers, fill))
    return partial(_after_delete, tracker, fills)


def _after_delete(tracker: Tracker, fills: list[tuple[Any, Tiers, Fill]], change: Change) -> None:
    named = [row[0] if len(row) == 1 else row for row in change.rows]
    pks = (named if change.removed is None else change.removed)[:MAX_PER_TRANSACTION]
    if transaction := tracker.current():
        transaction.absences += len(pks)
    for loader, tiers, fill in fills if pks else ():
        if change.removed is None or loader.store.in_database:
            # The server does not say what it removed, or stamps could not be taken: ask afterwards.
            tracker.when_committed(partial(loader.entries, pks), in_autocommit=True)
        elif fill.tokens:
            try:
                tracker.when_committed(partial(_put, tiers, _absences(loader, tiers, fill, pks)))
            except Exception:  # from a site's own make_key
                logger.debug("An absence of %s is not cached.", loader.region.label, exc_info=True)


def _absences(loader: Any, tiers: Tiers, fill: Fill, pks: list[Any]) -> list[Item]:
    items = []
    for read in map(loader.read_of, pks):
        read.stamps = [*loader.stamps.generations(loader.copy_for(read)), *loader.extra_stamps()]
        read.entry = Entry([])
        if tiers.attach_tokens(read, fill) and (item := item_for(read.key, read.entry)):
            items.append(item)
            for transaction in tiers.transactions:
                transaction.keep(read.key, read.entry)
    return items


def _put(tiers: Tiers, items: list[Item]) -> None:
    with suppress(StoreError):
        tiers.put(items)
