"""What the local tier keeps, and for how long."""

import gc
import tracemalloc

import pytest

from autocache_refs import stats
from autocache_refs.store.stores import store_for
from tests.support.factories import BookFactory, PersonFactory
from tests.testapp.models import Book, Person

pytestmark = pytest.mark.usefixtures("on_redis")


def tier_of(read):
    """Where a read was answered."""
    before = stats()
    read()
    after = stats()
    (name,) = (name for name in ("local_hits", "shared_hits", "cache_misses") if after[name] > before[name])
    return name.split("_")[0]


def tiers(pks):
    return [tier_of(lambda pk=pk: Person.cache.get(pk)) for pk in pks]


@pytest.mark.parametrize("data", [{}, {"text": "x" * 5000}, {"numbers": list(range(300))}])
def test_real_memory_stays_within_the_budget(configure, data):
    budget = 500_000
    configure(LOCAL_SIZE=budget)
    people = Person.objects.bulk_create(Person(pk=pk, name=f"Name {pk}", data=data) for pk in range(1, 601))
    Book.objects.bulk_create(
        Book(author=person, title=f"Title {n}") for person in people[:60] for n in range(10)
    )
    Person.cache.get(1), people[0].cache.books
    tracemalloc.start()
    try:
        for person in people[:60]:
            Person.cache.get_many(range(person.pk * 10 - 9, person.pk * 10)), person.cache.books
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        store_for("default").tier._clear()
        gc.collect()
        held -= tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert budget / 4 < held <= budget


def test_a_namespace_has_a_budget_of_its_own(configure):
    configure(MODELS={"testapp.Person": {"size": 10_000, "eviction": "lru"}})
    book = BookFactory()
    Book.cache.get(book.pk)
    pks = [person.pk for person in PersonFactory.create_batch(10)]
    tiers(pks)
    assert Person.cache.cached_model().region.partition.used <= 10_000
    assert tiers([pks[-1], pks[0]]) == ["local", "shared"]
    assert tier_of(lambda: Book.cache.get(book.pk)) == "local"


def test_an_entry_larger_than_the_budget_evicts_nothing(configure):
    configure(LOCAL_SIZE=20_000)
    small, large = PersonFactory(), PersonFactory(data={"text": "x" * 20_000})
    assert tiers([small.pk, large.pk] * 2) == ["cache", "cache", "local", "shared"]


def test_max_age_counts_from_the_last_read_and_frees_memory_unasked(configure, clock):
    configure(MODELS={"testapp.Person": {"max_age": 10}})
    book = BookFactory()
    busy, idle = book.author.pk, PersonFactory().pk
    tiers([busy, idle])
    for _ in range(3):
        clock.advance(6)
        assert tiers([busy]) == ["local"]
    partition = Person.cache.cached_model().region.partition
    assert len(partition.slots) == 1
    clock.advance(11)
    Book.cache.get(book.pk)
    assert partition.used == 0
    assert tiers([busy]) == ["shared"]


@pytest.mark.parametrize(
    ("promotion", "expected"),
    [
        ("always", ["cache", "local", "local"]),
        ("on_second_access", ["cache", "shared", "local"]),
        ("never", ["cache", "shared", "shared"]),
    ],
)
def test_promotion(configure, promotion, expected):
    configure(MODELS={"testapp.*": {"promotion": promotion}})
    assert tiers([PersonFactory().pk] * 3) == expected


def test_a_promoted_entry_keeps_its_original_expiry(configure, clock):
    pk = PersonFactory().pk
    tiers([pk])
    clock.advance(3000)
    configure()  # a new process, as far as the tier is concerned
    assert tiers([pk, pk]) == ["shared", "local"]
    clock.advance(601)
    assert tiers([pk]) == ["cache"]


@pytest.mark.parametrize("options", [{}, {"max_age": 3000}])
def test_a_batch_does_not_serve_a_member_that_has_timed_out(configure, clock, options):
    configure(MODELS={"testapp.Person": options})
    old, new = PersonFactory.create_batch(2)
    tiers([old.pk])
    clock.advance(2000)
    tiers([new.pk])
    assert tier_of(lambda: Person.cache.get_many([new.pk, old.pk])) == "local"
    clock.advance(1700)
    before = stats()["cache_misses"]
    assert list(Person.cache.get_many([new.pk, old.pk]).values()) == [new, old]
    assert stats()["cache_misses"] == before + 1


def test_a_batch_counts_as_a_read_of_each_member(configure):
    configure(MODELS={"testapp.Person": {"size": 20_000, "eviction": "lru"}})
    pks = [person.pk for person in PersonFactory.create_batch(20)]
    tiers(pks[:2])
    for pk in pks[2:]:
        tiers([pk])
        assert tier_of(lambda: Person.cache.get_many(pks[:2])) == "local"
    assert tiers([pks[2]]) == ["shared"]
