"""What is timed. Every contender makes the same calls, in the same order, from the same seed."""

import hashlib
import itertools
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from random import Random
from typing import Any

from django.conf import settings
from django.core.signals import request_finished, request_started
from django.db.models import Model

from benchmarks.site.data import PEOPLE, STRANGERS
from benchmarks.site.models import ActivePerson, Book, Person, Visit

LATER = datetime(2100, 1, 1, tzinfo=UTC)
READS_IN_A_REQUEST = 10


class Orm:
    """Also cachalot, which caches these very calls."""

    def get(self, pk: int) -> Any:
        return Person.objects.get(pk=pk)

    def get_many(self, pks: list[int]) -> Any:
        return Person.objects.in_bulk(pks)

    def books_of(self, person: Any) -> Any:
        return list(person.books.all())

    def get_active(self, pk: int) -> Any:
        return ActivePerson.objects.get(pk=pk)


class Autocache(Orm):
    def get(self, pk: int) -> Any:
        return Person.cache.get(pk)

    def get_many(self, pks: list[int]) -> Any:
        return Person.cache.get_many(pks)

    def books_of(self, person: Any) -> Any:
        return person.cache.books

    def get_active(self, pk: int) -> Any:
        return ActivePerson.cache.get(pk)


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
        self.numbers = itertools.count(1000)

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

    # Written with `objects`, for the contender whose models are automatic.

    def repeats(self) -> Callable[[], Any]:
        pk = self.random.choice(self.pks[:20])
        return lambda: list(Book.objects.filter(author=pk, in_print=True).order_by("-published")[:5])

    def new_time(self) -> Callable[[], Any]:
        pk, moment = self.random.choice(self.pks), LATER + timedelta(microseconds=next(self.numbers))
        return lambda: Person.objects.get(pk=pk, joined__lt=moment)

    def new_number(self) -> Callable[[], Any]:
        pk, age = self.random.choice(self.pks), next(self.numbers)
        return lambda: Person.objects.get(pk=pk, age__lt=age)

    def table_written(self) -> Callable[[], Any]:
        self.save()()
        return lambda: list(Person.objects.filter(pk__lte=20).order_by("-age", "pk")[:5])

    def row_written(self) -> Callable[[], Any]:
        person = self.people[0]
        person.age += 1
        person.save()
        return lambda: Person.objects.get(pk=person.pk)

    # Through a custom manager.

    def managed(self) -> Callable[[], Any]:
        pk = self.random.choice(self.pks[1:40:2])
        return lambda: _reads.get_active(pk)

    def managed_in_request(self) -> Callable[[], Any]:
        reads = [self.managed() for _ in range(READS_IN_A_REQUEST)]

        def request() -> Any:
            request_started.send(sender=None)
            shown = [read() for read in reads]
            request_finished.send(sender=None)
            return shown

        return request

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
