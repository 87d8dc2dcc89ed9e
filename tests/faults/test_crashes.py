"""Processes that die at the worst moment."""

import time

import pytest
from django.db import connection

from tests.faults.helpers import age_of
from tests.support.factories import PersonFactory
from tests.support.oracle import outcome
from tests.support.queries import queries
from tests.testapp.models import Person

pytestmark = [pytest.mark.usefixtures("on_redis"), pytest.mark.databases]

WRITES = {
    "save": "Person(pk=501, age=1).save()",
    "update by filter": "Person.objects.filter(age=0).update(age=1)",
    "raw SQL": "connection.cursor().execute('UPDATE testapp_person SET age = 1')",
    "insert": "Person.objects.create()",
    "child": "Book.objects.create(author_id=501)",
    "delete": "Person.objects.get(pk=501).delete()",
    "transaction": "with transaction.atomic(): Person(501, age=1).save(); Book(author_id=501).save()",
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_writer_killed_between_commit_and_release_leaves_nothing_stale(spawn, write):
    person = PersonFactory(pk=501, age=0)
    pks = [501, PersonFactory(age=5).pk + 1]

    def cached():
        return outcome(lambda: [Person.cache.get_many(pks), person.cache.books])

    before, writer = cached(), spawn()
    writer("store_for('default').release = die")
    assert writer(write) == "killed"
    after = outcome(lambda: [Person.objects.in_bulk(pks), list(person.books.all())])
    assert cached() == cached() == after != before


def test_a_dead_writers_hold_expires_even_while_others_keep_writing(spawn, cached_person, configure):
    configure(HOLD_TIMEOUT=0.3)
    person, writer = cached_person(), spawn()
    writer("store_for('default').release = die")
    assert writer(f"Person(pk={person.pk}, age=1).save()") == "killed"
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        Person(pk=person.pk, age=2).save()
        with queries() as seen:
            assert age_of(person) == age_of(person) == 2
        if len(seen) == 1:
            return
    pytest.fail("the row was never cached again")


@pytest.mark.engine("postgresql", "mariadb")
def test_a_write_that_is_interrupted_stays_held(cached_person):
    """The server may still be running it."""
    person = cached_person()

    def interrupt(execute, *args):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), connection.execute_wrapper(interrupt):
        person.save()
    with queries(2):
        age_of(person), age_of(person)
