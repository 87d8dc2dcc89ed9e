"""Audited writes to single rows, for the admin and the database backend."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from django.db import connections, router, transaction
from django.db.models import Model, QuerySet
from django.dispatch import Signal
from django.utils import timezone

from autocache_refs.references.database.audit import Author, Change
from autocache_refs.references.database.batches import batches
from autocache_refs.references.database.models import COLUMNS, Category, Reference
from autocache_refs.references.records import dumps

# Sent with `category`, a name, once a write to it has been committed.
category_changed = Signal()


def primary() -> str:
    """What a write decides from must not come from a replica that lags."""
    return router.db_for_write(Reference)


def references() -> QuerySet[Reference]:
    return Reference.objects.using(primary())


def categories() -> QuerySet[Category]:
    return Category.objects.using(primary())


def upsert(objects: Sequence[Model], key: list[str], fields: list[str]) -> None:
    if objects:
        takes_key = connections[primary()].features.supports_update_conflicts_with_target
        type(objects[0])._default_manager.using(primary()).bulk_create(
            objects, update_conflicts=True, update_fields=fields, unique_fields=key if takes_key else None
        )


@contextmanager
def writing(name: str) -> Iterator[Category]:
    """A transaction in which the category exists, and its other writers wait."""
    with transaction.atomic(primary()):
        # An UPDATE and not SELECT FOR UPDATE: SQLite waits only in a transaction that starts with a write.
        if not categories().filter(name=name).update(changed_at=timezone.now()):
            # On MySQL, writers that lose the race to a plain INSERT go on to deadlock each other.
            upsert([Category(name=name)], key=["name"], fields=["changed_at"])
        yield categories().get(name=name)
        transaction.on_commit(lambda: category_changed.send(Category, category=name), primary())


def save(row: Reference, author: Author) -> None:
    """A row that is renamed or moved is audited as one record deleted and another created."""
    with writing(row.category.name):
        stored = references().filter(pk=row.pk).select_related("category").first() if row.pk else None
        moved = stored is not None and stored.category_id != row.category_id
        for domain, (form, position) in COLUMNS.items() if stored else ():
            if getattr(row, form) is not None and (moved or getattr(stored, form) is None):
                row._place_last(domain)
            else:  # a refresh may have moved it since it was loaded
                setattr(row, position, getattr(stored, position))
        row.save(using=primary())
        if stored and (moved or stored.name != row.name):
            with writing(stored.category.name):
                author.audit(stored.category.name, _changes(stored.name, stored, None))
            stored = None
        author.audit(row.category.name, _changes(row.name, stored, row))


def delete(category: str, pks: Iterable[int], author: Author) -> None:
    with writing(category):
        for batch in batches(pks):
            rows = references().filter(pk__in=batch)
            changes = [change for row in rows for change in _changes(row.name, row, None)]
            rows.delete()
            author.audit(category, changes)


def delete_category(name: str, author: Author) -> None:
    with writing(name) as category:
        delete(name, list(references().filter(category=category).values_list("pk", flat=True)), author)
        category.delete()


def _changes(name: str, before: Reference | None, after: Reference | None) -> Iterator[Change]:
    for domain, (form, _) in COLUMNS.items():
        old, new = getattr(before, form, None), getattr(after, form, None)
        if dumps(old) != dumps(new):
            yield Change(domain, name, old, new)
