"""Inspecting entries, listing dirty rows, following a warming, and counting the database's work."""

import pickle
import threading

import pytest
from django.db import transaction

from autocache_refs import bypass, stats
from autocache_refs.store.stores import store_for
from autocache_refs.support.background import background
from autocache_refs.support.counters import ALIASES
from tests.operations.helpers import autocache
from tests.support.factories import BookFactory, PersonFactory
from tests.support.queries import at_query, queries
from tests.testapp.models import Book, Cell, Person, Publisher, Sample, Unrelated

pytestmark = pytest.mark.databases


def test_an_entry_through_its_life(each_store, clock):
    book, nearest = BookFactory(), "shared" if each_store == "locmem" else "local"
    person = book.author
    cold = Person.cache.inspect(person.pk)
    assert (cold.cached, cold.tier, cold.age, cold.dirty, cold.refreshing) == (
        False,
        None,
        None,
        False,
        False,
    )
    assert cold.key.endswith(Person.cache.make_key(person.pk))
    Person.cache.warm([person.pk])
    clock.advance(100)
    warm = Person.cache.inspect(str(person.pk))
    assert warm.tier == "shared" and 100 <= warm.age < 130 and 3300 < warm.expires_in <= 3500
    Person.cache.get(person.pk)
    assert Person.cache.inspect(person).tier == nearest
    assert not Person.cache.inspect(person, "books").cached
    assert person.cache.books == [book]
    assert Person.cache.inspect(person, "books").tier == Book.cache.inspect(book, "author").tier == nearest
    with bypass():
        assert Person.cache.inspect(person).key is None
    with transaction.atomic():
        person.save()
        assert not Person.cache.inspect(person).cached
        Person.cache.get(person.pk)
        assert Person.cache.inspect(person).tier == "transaction"
    assert not Person.cache.inspect(person).cached


def test_another_processs_write_shows_and_nothing_changes(on_redis, configure, spawn):
    configure(MODELS={"testapp.Person": {"eviction": "lru"}}, RECOVERY_INTERVAL=60)
    first, second, third, cold = PersonFactory.create_batch(4)
    Person.cache.get_many([first.pk, second.pk, third.pk])
    Person.cache.get_many([first.pk, second.pk, third.pk])
    spawn()(f"Person.objects.filter(pk={third.pk}).update(age=1)")
    policy = store_for("default").tier.partitions["testapp.Person"].policy

    def state():
        keys = {key for key in on_redis.client.keys("*") if b"totals" not in key and b"catalogue" not in key}
        return stats(), list(policy._queue), keys

    before = state()
    with queries(0):
        assert [Person.cache.inspect(each).tier for each in (first, third, cold)] == ["local", None, None]
    assert state() == before and len(before[1]) == 3


def test_a_fill_and_a_waiting_refresh_show(on_redis, configure, clock):
    configure(MODELS={"testapp.Person": {"soft_timeout": 10}}, FILL_TIMEOUT=30)
    person, seen, gate = PersonFactory(), [], threading.Event()
    with at_query(1, lambda: seen.append(Person.cache.inspect(person))):
        Person.cache.get(person.pk)
    assert (seen[0].cached, seen[0].refreshing) == (False, True)
    clock.advance(11)
    assert not Person.cache.inspect(person).refreshing
    try:
        for name in "ab":
            background.submit(name, gate.wait)
        Person.cache.get(person.pk)
        old = Person.cache.inspect(person)
    finally:
        gate.set()
    assert (old.tier, old.refreshing) == ("shared", True)
    with background.changed:
        assert background.changed.wait_for(lambda: not background.threads, 30)
    new = Person.cache.inspect(person)
    assert new.age < old.age and not new.refreshing


def test_dirty_rows(on_redis):
    first, second, clean = PersonFactory.create_batch(3)
    Person.cache.write_back(str(second.pk), age=1, name="Two fields")
    Person.cache.write_back(first.pk, age=2)
    Cell.cache.write_back(("a b", "1"), value=1)
    assert Person.cache.dirty_keys() == [second.pk, first.pk]
    assert Cell.cache.dirty_keys() == [("a b", 1)]
    assert [Person.cache.inspect(each).dirty for each in (first, second, clean)] == [True, True, False]
    Person.cache.flush()
    assert Person.cache.dirty_keys() == [] and Person.cache.inspect(first).dirty is False


def test_inspecting_a_cache_that_is_down(own_redis):
    person = PersonFactory()
    Person.cache.get(person.pk)
    own_redis.kill()
    found = Person.cache.inspect(person)
    assert (found.cached, found.dirty) == (False, None)


def test_mistakes_are_named(on_redis):
    with pytest.raises(ValueError, match="expected a number"):
        Person.cache.inspect("seven")
    with pytest.raises(TypeError, match="give an instance"):
        Person.cache.inspect(1, "books")
    with pytest.raises(AttributeError, match="no relation 'boks'"):
        Person.cache.inspect(Person(pk=1), "boks")
    with pytest.raises(TypeError, match="progress must be a function"):
        Person.cache.warm(progress=True)


def test_warm_reports_progress_and_duration(on_redis):
    pks, seen = [each.pk for each in PersonFactory.create_batch(3)], []
    result = Person.cache.warm([*pks, 0], rate=20, progress=seen.append)
    assert [(*each, each.total, each.progress, each.is_complete) for each in seen] == [
        (2, 0, 4, 0.5, False),
        (3, 1, 4, 1.0, False),
        (3, 1, 4, 1.0, True),
    ]
    assert result == (3, 1) and result is seen[-1] and seen[0].seconds < result.seconds >= 0.2
    assert pickle.loads(pickle.dumps(result)).seconds == result.seconds
    for rows, totals in ((None, [3, 3]), (iter(pks), [None, 3]), ([], [0])):
        seen.clear()
        Person.cache.warm(rows, progress=seen.append)
        assert [each.total for each in seen] == totals


def counted(action):
    before = stats()
    action()
    return {
        name.removeprefix("backend_"): amount - before[name]
        for name, amount in stats().items()
        if name.startswith("backend_") and amount != before[name]
    }


@pytest.mark.not_on_mysql("RETURNING")
def test_the_databases_work_is_counted(each_store):
    person = Person(pk=7, name="x" * 100)
    saved = counted(person.save)  # an UPDATE that matches nothing, then the INSERT
    assert saved.pop("store_volume") in range(116, 130) and saved == {"store_calls": 1}
    assert counted(lambda: Person.objects.filter(pk=7).update(name="y" * 50)) == {
        "store_calls": 1,
        "store_volume": 58,
    }
    for read in (lambda: Person.cache.get(7), lambda: list(Person.cache.filter(age=0))):
        loaded = counted(read)
        assert loaded.pop("load_volume") in range(66, 70) and loaded == {"load_calls": 1}
        assert counted(read) == {}
    big = counted(lambda: Sample.objects.create(blob=b"z" * 5000, document={"text": "z" * 5000}))
    assert 10_000 < big["store_volume"] < 10_500
    assert counted(person.delete) == {"delete_calls": 1}
    assert counted(lambda: (Unrelated.objects.create().delete(), Publisher.objects.create().delete())) == {}


def test_both_sets_of_names_are_reported(each_store):
    Person.cache.get(PersonFactory().pk)
    for counts in (stats(), stats()["namespaces"]["testapp.Person"]):
        assert counts["cache_store_volume"] > 0 and counts["backend_store_calls"] > 0
        assert all(counts[alias] == counts[name] for alias, name in ALIASES.items())
    printed = dict(line.split() for line in autocache("stats")[0].splitlines() if len(line.split()) == 2)
    assert printed["backend_store_calls"] != "0" and printed["cache_store_volume"] == printed["stored_bytes"]
