"""Large lists, transactions and updates. Each returns milliseconds, or kilobytes at the peak."""

import time
import tracemalloc
from collections.abc import Callable
from statistics import fmean, median
from typing import Any

from django.core.cache import cache
from django.db import transaction
from django.db.models import F

from benchmarks.site import data
from benchmarks.site.models import Person
from benchmarks.site.workloads import books_of, get, get_many

FIRST_SPARE_PK = 100_001


def _milliseconds(action: Callable[[], Any]) -> float:
    started = time.perf_counter()
    action()
    return (time.perf_counter() - started) * 1000


def _peak_kilobytes(action: Callable[[], Any]) -> float:
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 1024
    finally:
        tracemalloc.stop()


def relation(pk: int, size: int) -> dict[str, float]:
    data.add_people(pk, pk)
    data.add_books(pk, pk, size)
    person = get(pk)

    def cold() -> float:
        person.books.first().save()
        return _milliseconds(lambda: books_of(person))

    found = {"cold, ms": sorted(cold() for _ in range(5))[2]}
    assert len(books_of(person)) == size
    return found | {"warm, ms": fmean(_milliseconds(lambda: books_of(person)) for _ in range(20))}


def saves(count: int) -> dict[str, float]:
    people = list(Person.objects.filter(pk__in=data.STRANGERS[:count]))

    def save_all() -> None:
        with transaction.atomic():
            for person in people:
                person.save()

    return {"ms": median(_milliseconds(save_all) for _ in range(3)), "peak KB": _peak_kilobytes(save_all)}


def update(count: int) -> dict[str, float]:
    rows = Person.objects.filter(pk__gte=FIRST_SPARE_PK)
    data.add_people(FIRST_SPARE_PK + rows.count(), FIRST_SPARE_PK + count - 1)
    found: dict[str, float] = {}
    age = get(FIRST_SPARE_PK).age
    found["peak KB"] = _peak_kilobytes(
        lambda: found.update(ms=_milliseconds(lambda: rows.update(age=F("age") + 1)))
    )
    assert get(FIRST_SPARE_PK).age == age + 1
    return found


def bytes_per_row() -> float:
    """The growth of Redis's memory: entries, stamps, keys and expiry times."""
    client, pks = cache.client.get_client(), list(data.STRANGERS[:10_000])
    client.flushall()
    before = client.info("memory")["used_memory"]
    for at in range(0, len(pks), 100):
        get_many(pks[at : at + 100])
    return (client.info("memory")["used_memory"] - before) / len(pks)
