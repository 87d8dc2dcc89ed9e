"""What is timed. Every contender makes the same calls, in the same order, from the same seed."""

import hashlib
import time
from collections.abc import Callable
from random import Random
from typing import Any

from django.conf import settings
from django.core.signals import request_finished, request_started
from django.db.models import Model

from benchmarks.site.data import PEOPLE, STRANGERS
from benchmarks.site.models import Person, Visit


class Orm:
    """Also cachalot, which caches these very calls."""

    def get(self, pk: int) -> Any:
        return Person.objects.get(pk=pk)

    def get_many(self, pks: list[int]) -> Any:
        return Person.objects.in_bulk(pks)

    def books_of(self, person: Any) -> Any:
        return list(person.books.all())


class Autocache(Orm):
    def get(self, pk: int) -> Any:
        return Person.cache.get(pk)

    def get_many(self, pks: list[int]) -> Any:
        return Person.cache.get_many(pks)

    def books_of(self, person: Any) -> Any:
        return person.cache.books


class Cacheops(Orm):
    """inplace() is its documented way to save the cost of cloning querysets."""

    def get(self, pk: int) -> Any:
        return Person.objects.inplace().get(pk=pk)

    def get_many(self, pks: list[int]) -> Any:
        return {each.pk: each for each in Person.objects.inplace().filter(pk__in=pks)}


class CacheToolbox(Orm):
    """It caches neither lists nor batches, and one query beats a hundred of its gets."""

    def get(self, pk: int) -> Any:
        return Person.get_cached(pk)


_reads = {"autocache_refs": Autocache, "cacheops": Cacheops, "cache_toolbox": CacheToolbox}.get(
    settings.LIBRARY, Orm
)()
get, get_many, books_of = _reads.get, _reads.get_many, _reads.books_of


class Workloads:
    """Each method prepares one operation, outside the timing, and returns it."""

    def __init__(self) -> None:
        self.random = Random(1)
        self.pks = list(range(1, PEOPLE + 1))
        self.people = list(Person.objects.filter(pk__lte=PEOPLE).order_by("pk"))
        self.batches = [self.random.sample(self.pks, 100) for _ in range(10)]
        self.strangers = iter(STRANGERS)

    def warm(self) -> None:
        for _ in range(2):
            for pk in self.pks:
                books_of(get(pk))
            for batch in self.batches:
                get_many(batch)

    def get(self) -> Callable[[], Any]:
        pk = self.random.choice(self.pks)
        return lambda: get(pk)

    def relation(self) -> Callable[[], Any]:
        person = self.random.choice(self.people)
        return lambda: books_of(person)

    def by_pk(self) -> Callable[[], Any]:
        batch = self.random.choice(self.batches)
        return lambda: get_many(batch)

    def page(self, first: Callable[[], Any] = lambda: None) -> Callable[[], Any]:
        pk, *others = self.random.sample(self.pks, 31)

        def request() -> Any:
            request_started.send(sender=None)
            first()
            person = get(pk)
            shown = [person, books_of(person), [get(other) for other in others]]
            request_finished.send(sender=None)
            return shown

        return request

    def write_page(self) -> Callable[[], Any]:
        return self.page(self.save())

    def miss(self) -> Callable[[], Any]:
        pk = next(self.strangers)
        return lambda: get(pk)

    def save(self) -> Callable[[], Any]:
        person = self.random.choice(self.people)
        person.age += 1
        return person.save

    def other_read(self) -> Callable[[], Any]:
        pk = self.random.choice(self.pks)
        return lambda: Visit.objects.get(pk=pk)

    def other_write(self) -> Callable[[], Any]:
        return Visit(pk=self.random.choice(self.pks), path="/", count=self.random.randrange(100)).save

    def measure(self, name: str, count: int) -> tuple[float, str]:
        """Mean microseconds for an operation, and a digest of everything that it returned."""
        digest, total = hashlib.sha256(), 0.0
        for _ in range(count):
            operation = getattr(self, name)()
            started = time.perf_counter()
            result = operation()
            total += time.perf_counter() - started
            digest.update(repr(plain(result)).encode())
        return total / count * 1e6, digest.hexdigest()


def plain(value: Any) -> Any:
    if isinstance(value, Model):
        return [getattr(value, field.attname) for field in value._meta.concrete_fields]
    if isinstance(value, dict):
        return [plain(value[key]) for key in sorted(value)]
    return [plain(each) for each in value] if isinstance(value, list) else value
