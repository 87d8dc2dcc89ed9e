"""Caching stops where it loses, and starts again."""

import pytest
from django.core.signals import request_finished, request_started
from django.db import close_old_connections
from django.utils import timezone

from autocache_refs import stats
from autocache_refs.reading.queries import answering, structures
from tests.automatic.helpers import is_cached, is_right, reasons
from tests.support.factories import PersonFactory
from tests.testapp.models import Person

pytestmark = pytest.mark.usefixtures("each_store", "automatic")


def stores_during(action, times):
    before = stats()["store_calls"]
    for number in range(times):
        action(number)
    return stats()["store_calls"] - before


def test_a_value_that_never_repeats(clock):
    def read(number):
        return Person.objects.filter(age=number).count()

    assert stores_during(read, 300) < 80
    assert "seldom repeat" in reasons()
    assert is_cached(lambda: read(299))  # one that does repeat is filled all the same
    assert stores_during(lambda _: Person.objects.filter(last_seen__gt=timezone.now()).count(), 100) < 25


def test_a_table_that_is_written_as_often_as_it_is_read(clock):
    person = PersonFactory()

    def write_and_read(number):
        Person.objects.filter(pk=person.pk).update(age=number)
        assert Person.objects.get().age == number

    assert stores_during(write_and_read, 60) < 25
    for _ in range(6):
        clock.advance(9)
        assert 0 < stores_during(write_and_read, 10) <= 2
    assert "invalidated before" in reasons()
    clock.advance(10)
    assert is_cached(Person.objects.get)


def test_what_is_remembered_is_bounded(monkeypatch):
    monkeypatch.setattr(structures.structures, "budget", 100_000)
    monkeypatch.setattr(answering.loaders, "budget", 100_000)
    for number in range(150):
        list(Person.objects.values(**{f"name{number}": Person._meta.pk.cached_col}))
    assert 0 < len(structures.structures.values()) < 50 and 0 < len(answering.loaders.values()) < 50


@pytest.mark.parametrize(("method", "age"), [("GET", 0), ("POST", 5)])
def test_a_request_that_may_hold_a_lock_checks_on_every_read(method, age, on_redis, spawn, configure):
    configure(LOCAL_MAX_LAG=60, RECOVERY_INTERVAL=60)
    PersonFactory(age=0)
    other = spawn()
    other("1")
    request_started.disconnect(close_old_connections), request_finished.disconnect(close_old_connections)
    request_started.send(None, environ={"REQUEST_METHOD": method})
    try:
        is_right(Person.objects.get), Person.objects.get()
        other("Person.objects.update(age=5)")
        assert Person.objects.get().age == age
    finally:
        request_finished.send(None)
        request_started.connect(close_old_connections), request_finished.connect(close_old_connections)
