"""Refilling what a write invalidated, once it has committed."""

from typing import Any, NamedTuple

from django.db import connections
from django.db.models import Model
from django.db.models.signals import post_save

from autocache_refs.operations.passes import relation_names
from autocache_refs.operations.warming import warm_batch
from autocache_refs.schema.options import Mode
from autocache_refs.schema.registry import declarations
from autocache_refs.schema.relations import Relation, relations_of
from autocache_refs.schema.tables import lineage, shares_pk, watched
from autocache_refs.support.resets import until_reset
from autocache_refs.writing.changes import Change
from autocache_refs.writing.tracker import Tracker, tracker_of

# A larger transaction leaves the rest to its readers.
MAX_ROWS = 500


class Interest(NamedTuple):
    controller: Any
    relation: Relation | None  # None for the controller's own rows


@until_reset
def _interests() -> dict[str, list[Interest]]:
    """By the table whose writes matter."""
    found: dict[str, list[Interest]] = {}
    for model, controllers in declarations().items():
        for controller in controllers:
            if (
                controller.options().mode is not Mode.WRITETHROUGH
                or model._meta.db_table not in watched().tables
            ):
                continue
            # A statement does not say which pk its insert got. This is in time for the first save,
            # whose statement is heard of before its signal is sent.
            post_save.connect(_on_save, sender=model)
            for each in lineage(model):
                if shares_pk(model, each):
                    found.setdefault(each._meta.db_table, []).append(Interest(controller, None))
            for relation in relations_of(model).values() if controller.caches_relations else ():
                if (link := relation.link) and link.is_relation and link.target_field.primary_key:
                    found.setdefault(link.model._meta.db_table, []).append(Interest(controller, relation))
    return found


class Refill:
    def __init__(self, using: str) -> None:
        self.using, self.size = using, 0
        self.rows: dict[Interest, list[Any]] = {}

    def add(self, interest: Interest, rows: list[Any]) -> None:
        if rows := rows[: MAX_ROWS - self.size]:
            self.size += len(rows)
            self.rows.setdefault(interest, []).extend(rows)

    def __call__(self) -> None:
        for (controller, relation), rows in self.rows.items():
            pks = [row.pk if isinstance(row, Model) else row for row in rows]
            names = [relation.name] if relation else relation_names(controller, True)
            warm_batch(controller.cached_model(), pks, names, self.using)


def _schedule(tracker: Tracker, work: list[tuple[Interest, list[Any]]]) -> None:
    if not any(rows for _, rows in work):
        return
    transaction = tracker.current()
    waiting = [each for each in transaction.in_autocommit if isinstance(each, Refill)] if transaction else []
    refill = waiting[0] if waiting else Refill(tracker.connection.alias)
    for interest, rows in work:
        refill.add(interest, rows)
    if not waiting:
        tracker.when_committed(refill, in_autocommit=True)


def on_write(tracker: Tracker, changes: list[Change]) -> None:
    if interests := _interests():
        work = [
            (each, _rows(each, change)) for change in changes for each in interests.get(change.table.name, ())
        ]
        _schedule(tracker, work)


def _rows(interest: Interest, change: Change) -> list[Any]:
    if interest.relation is None:
        return [*(row[0] if len(row) == 1 else row for row in change.rows), *change.created]
    return [value for column, value in change.parents if column == interest.relation.link.column]


def _on_save(sender: type[Model], instance: Model, created: bool, using: str, **kwargs: Any) -> None:
    if created:
        own = [each for each in _interests().get(sender._meta.db_table, ()) if each.relation is None]
        _schedule(tracker_of(connections[using]), [(each, [instance.pk]) for each in own])
