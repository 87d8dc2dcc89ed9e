from datetime import UTC, datetime

import pytest
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import F

from autocache_refs.store.stores import store_for
from tests.operations.helpers import autocache
from tests.support.factories import BookFactory, PersonFactory
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Book, Cell, Employee, Person, Secret

pytestmark = [pytest.mark.usefixtures("on_redis"), pytest.mark.databases]

NOW = datetime(2026, 1, 2, 3, 4, 5, 6, UTC)


@pytest.fixture(autouse=True)
def options(on_redis, configure):
    def change(**values):
        configure(MODELS={"testapp.*": {"flush_interval": 1000, **values}})

    change()
    return change


def ages():
    return list(Person.objects.values_list("age", flat=True))


def test_assignments_wait_the_last_wins_and_readers_see_them_after_the_flush():
    people = PersonFactory.create_batch(30)
    Person.cache.get_many([person.pk for person in people])
    with queries(0):
        for age in range(3):
            for person in people:
                Person.cache.write_back(str(person.pk) if age else person.pk, age=age, last_seen=NOW)
        Person.cache.write_back(10**9, age=1)
        assert Person.cache.get(people[0].pk).last_seen is None
    with queries(3):
        assert Person.cache.flush() == 31
    found = Person.cache.get(people[0].pk)
    assert (found.age, found.last_seen, ages()) == (2, NOW, [2] * 30)
    assert Person.cache.flush() == 0


def test_other_shapes_of_row():
    book, other, employee = BookFactory(), PersonFactory(), Employee.objects.create()
    cell = Cell.objects.create(sheet="a b", position=1)
    assert other.cache.books == []
    Book.cache.write_back(book.pk, author=other)
    Employee.cache.write_back(employee.pk, age=1, salary=2, data={"a": [1]})
    Cell.cache.write_back(cell.pk, value=3)
    assert autocache("flush") == ("Flushed 3 rows.\n", None)
    employee = Employee.cache.get(employee.pk)
    assert (other.cache.books, employee.age, employee.salary, employee.data) == ([book], 1, 2, {"a": [1]})
    assert Cell.cache.get(cell.pk).value == 3


def test_max_dirty_flushes_but_not_inside_a_transaction(options):
    options(max_dirty=3)
    people = PersonFactory.create_batch(3)
    for person in people:
        assert ages() == [0, 0, 0]
        Person.cache.write_back(person.pk, age=1)
    assert ages() == [1, 1, 1]
    with transaction.atomic():
        for person in people:
            Person.cache.write_back(person.pk, age=2)
        assert ages() == [1, 1, 1]
    assert ages() == [2, 2, 2]


def test_flush_interval(options):
    options(flush_interval=0.05)
    Person.cache.write_back(PersonFactory().pk, age=1)
    assert wait_for(lambda: ages() == [1] and not Person.cache.flush())


def test_a_flush_that_is_rolled_back_loses_nothing():
    Person.cache.write_back(PersonFactory().pk, age=1)
    with transaction.atomic():
        Person.cache.flush()
        transaction.set_rollback(True)
    assert (ages(), Person.cache.flush(), ages()) == ([0], 1, [1])


@pytest.mark.parametrize("moment", ["hashes.get", "hold", "release", "hashes.delete_unchanged"])
def test_a_crash_during_a_flush_loses_nothing(spawn, moment):
    person, flusher = PersonFactory(), spawn()
    Person.cache.write_back(person.pk, age=1)
    flusher(f"store_for('default').{moment} = die")
    assert flusher("Person.cache.flush()") == "killed"
    Person.cache.flush()
    assert Person.cache.get(person.pk).age == 1


@pytest.mark.parametrize("moment", ["items", "delete_unchanged"])
def test_an_assignment_made_during_a_flush_is_not_lost_or_overwritten(elsewhere, moment):
    person, hashes = PersonFactory(), store_for("default").hashes
    Person.cache.write_back(person.pk, age=1)

    def overtaken(*args):
        delattr(hashes, moment)
        result = list(hashes.items(*args)) if moment == "items" else None
        Person.cache.write_back(person.pk, age=2)
        elsewhere(Person.cache.flush) if moment == "items" else hashes.delete_unchanged(*args)
        return result

    setattr(hashes, moment, overtaken)
    Person.cache.flush()
    Person.cache.flush()
    assert ages() == [2]


def test_one_refused_row_does_not_hold_up_the_rest(caplog, on_redis):
    first, second, third = PersonFactory.create_batch(3)
    Person.cache.write_back(first.pk, email=third.email)
    Person.cache.write_back(second.pk, age=1)
    assert (Person.cache.flush(), Person.cache.flush(), ages()) == (1, 0, [0, 1, 0])
    assert "The database refused" in caplog.text and len(on_redis.client.keys("*:refused")) == 1


def test_without_redis_the_write_goes_straight_to_the_database(use_cache):
    use_cache("locmem")
    Person.cache.write_back(PersonFactory().pk, age=1)
    assert (ages(), Person.cache.flush()) == ([1], 0)


def test_a_direct_write_is_not_undone_by_an_older_buffered_one(own_redis):
    person = PersonFactory()
    Person.cache.write_back(person.pk, age=1)
    own_redis.client.config_set("maxmemory", 1)
    Person.cache.write_back(person.pk, age=2)
    assert ages() == [2]
    own_redis.client.config_set("maxmemory", 0)
    Person.cache.flush()
    assert ages() == [2]


def test_a_custom_fields_value_never_rests_in_redis(on_redis):
    secret = Secret.objects.create(text="a")
    Secret.cache.write_back(secret.pk, text="b")
    assert Secret.objects.get().text == "b" and not on_redis.client.keys("*dirty*")


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ({}, TypeError, "at least one field"),
        ({"nothing": 1}, ValueError, "no field 'nothing'"),
        ({"id": 1}, ValueError, "no field 'id'"),
        ({"friends": 1}, ValueError, "no field 'friends'"),
        ({"age": F("age") + 1}, TypeError, "must be a value"),
        ({"age": None}, ValueError, "cannot be None"),
        ({"age": "old"}, ValueError, "expected a number"),
        ({"last_seen": "never"}, ValidationError, "invalid format"),
    ],
)
def test_bad_assignments_are_refused_at_once(values, error, message):
    with pytest.raises(error, match=message):
        Person.cache.write_back(1, **values)


def test_a_flush_that_is_committed_by_hand_is_not_written_again():
    Person.cache.write_back(PersonFactory().pk, age=1)
    transaction.set_autocommit(False)
    try:
        assert Person.cache.flush() == 1
        transaction.commit()
        assert Person.cache.flush() == 0
    finally:
        transaction.rollback()
        transaction.set_autocommit(True)
