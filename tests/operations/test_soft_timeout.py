import threading

import pytest
from django.db import connection

from autocache_refs import stats
from autocache_refs.reading.rows import RowLoader
from autocache_refs.support.background import background
from tests.operations.helpers import outside_django
from tests.support.factories import PersonFactory
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Page, Person


@pytest.fixture
def person(each_store, configure, clock):
    configure(MODELS={"testapp.*": {"soft_timeout": 10, "timeout": 100}})
    person = PersonFactory(age=0)
    Person.cache.get(person.pk)
    yield person
    wait_for(lambda: not background.threads)


def age_of(person):
    return Person.cache.get(person.pk).age


def test_an_old_entry_is_served_while_one_refresh_runs(person, clock, monkeypatch):
    outside_django("UPDATE testapp_person SET age = 1")
    clock.advance(11)
    go_on, loads, load, before = threading.Event(), [], RowLoader.load, stats()

    def paused(*args):
        loads.append(threading.current_thread())
        assert go_on.wait(30)
        return load(*args)

    monkeypatch.setattr(RowLoader, "load", paused)
    with queries(0):
        assert [age_of(person) for _ in range(20)] == [0] * 20
        go_on.set()
        wait_for(lambda: not background.threads)
        assert age_of(person) == 1
    assert len(loads) == 1 and loads[0] is not threading.current_thread()
    assert [stats()[name] - before[name] for name in ("stale_hits", "refreshes")] == [20, 1]


def test_past_the_timeout_the_read_waits(person, clock):
    outside_django("UPDATE testapp_person SET age = 1")
    clock.advance(101)
    with queries(1):
        assert age_of(person) == 1


def test_an_invalidated_entry_is_never_served(person, clock):
    clock.advance(11)
    Person.objects.update(age=1)
    assert age_of(person) == 1


def test_a_failed_refresh_is_logged_and_tried_again(person, clock, monkeypatch, caplog):
    clock.advance(11)
    with monkeypatch.context() as patch:
        patch.setattr(RowLoader, "load", lambda *args: 1 / 0)
        assert age_of(person) == 0
        wait_for(lambda: "could not be refreshed" in caplog.text)
    refreshes = stats()["refreshes"]
    age_of(person)
    wait_for(lambda: stats()["refreshes"] > refreshes)


def test_a_tenants_entry_is_refreshed_on_the_tenants_own_connection(person, clock):
    page = Page.objects.create(slug="old")
    Page.cache.get(page.pk)
    outside_django("UPDATE testapp_page SET slug = 'new'")
    clock.advance(11)
    with queries(1, connection.alias):
        assert [Page.cache.get(page.pk).slug for _ in range(2)] == ["old", "new"]
