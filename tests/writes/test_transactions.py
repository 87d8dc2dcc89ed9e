import pytest
from django.db import Error, IntegrityError, connection, connections, transaction

from autocache_refs import scope
from autocache_refs.writing.tracker import tracker_of
from autocache_refs.writing.transactions import MAX_STAMPS_PER_TABLE
from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import outcome, relation_agrees, row_agrees
from tests.support.queries import queries
from tests.testapp.models import Book, Person

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]

EVERYONE = "SELECT id FROM testapp_person"


@pytest.fixture
def person(each_store):
    person = PersonFactory(age=0)
    row_agrees(Person, person.pk)
    return person


def age_of(person):
    return Person.cache.get(person.pk).age


def set_age(person, age):
    Person.objects.filter(pk=person.pk).update(age=age)


def test_uncommitted_data_is_not_shared_and_old_data_does_not_outlive_the_commit(person, elsewhere):
    with scope():
        assert age_of(person) == 0
        with transaction.atomic():
            set_age(person, 1)
            book = BookFactory(author=person)
            assert (age_of(person), person.cache.books) == (1, [book])
            assert elsewhere(lambda: (age_of(person), person.cache.books)) == (0, [])
            assert (age_of(person), person.cache.books) == (1, [book])
        assert elsewhere(lambda: (age_of(person), person.cache.books)) == (1, [book])
        assert age_of(person) == 1


def test_a_row_is_not_shared_before_its_insert_commits(elsewhere):
    def read(person):
        by_email = outcome(lambda: Person.cache.get(email=person.email))
        return Person.cache.get_many([person.pk]), by_email[0]

    with transaction.atomic():
        person = PersonFactory()
        assert read(person) == ({person.pk: person}, Person)
        assert elsewhere(lambda: read(person)) == ({}, Person.DoesNotExist)


def test_a_list_that_a_row_has_left_is_not_shared_before_the_commit(person, elsewhere):
    book = BookFactory(author=person)
    with transaction.atomic():
        Book.objects.filter(pk=book.pk).update(author=PersonFactory())
        assert person.cache.books == []
        assert elsewhere(lambda: person.cache.books) == [book]


def test_a_transaction_keeps_what_it_read_until_it_writes_again(person):
    other = PersonFactory()
    age_of(other)
    with transaction.atomic():
        set_age(person, 1)
        with queries(1):
            assert [age_of(person), age_of(person), age_of(other)] == [1, 1, 0]
        set_age(person, 2)
        assert age_of(person) == 2


@pytest.mark.engine("postgresql", "mariadb")
def test_what_a_transaction_keeps_still_follows_other_writers(person, elsewhere):
    theirs = BookFactory(author=person, title="A")
    with transaction.atomic():
        Book.objects.create(author=person, title="B")
        relation_agrees(person, "books")
        elsewhere(lambda: Book.objects.filter(pk=theirs.pk).update(title="C"))
        assert [book.title for book in person.cache.books] == ["B", "C"]


def test_nested_savepoints(person):
    with transaction.atomic():
        set_age(person, 1)
        with transaction.atomic():
            set_age(person, 2)
            with transaction.atomic():
                set_age(person, 3)
                assert age_of(person) == 3
                transaction.set_rollback(True)
            assert age_of(person) == 2
            transaction.set_rollback(True)
        assert age_of(person) == 1
    assert age_of(person) == 1


@pytest.mark.not_on_mysql("RETURNING")
def test_a_delete_that_is_rolled_back_leaves_no_absence(person):
    with transaction.atomic():
        savepoint = (
            transaction.savepoint_create()
            if hasattr(transaction, "savepoint_create")
            else transaction.savepoint()
        )
        Person.objects.get(pk=person.pk).delete()
        with queries(0), pytest.raises(Person.DoesNotExist):
            age_of(person)
        transaction.savepoint_rollback(savepoint)
        assert age_of(person) == 0
    assert age_of(person) == 0


def test_a_row_deleted_and_made_again_in_one_transaction(person):
    with transaction.atomic():
        Person.objects.get(pk=person.pk).delete()
        PersonFactory(pk=person.pk, age=5)
        assert age_of(person) == 5
    assert age_of(person) == 5


def test_manual_commit_and_rollback(person, elsewhere):
    transaction.set_autocommit(False)
    try:
        set_age(person, 1)
        assert (age_of(person), elsewhere(lambda: age_of(person))) == (1, 0)
        transaction.commit()
        assert elsewhere(lambda: age_of(person)) == 1
        set_age(person, 2)
        assert age_of(person) == 2
        transaction.rollback()
        assert age_of(person) == 1
    finally:
        transaction.rollback()
        transaction.set_autocommit(True)


@pytest.mark.engine("sqlite", "mariadb")
def test_turning_autocommit_on_commits(person):
    transaction.set_autocommit(False)
    set_age(person, 1)
    transaction.set_autocommit(True)
    assert age_of(person) == 1


def test_on_commit_hooks_run_after_the_invalidation_and_cannot_prevent_it(person, elsewhere):
    seen = []

    def hook():
        seen.extend([age_of(person), elsewhere(lambda: age_of(person))])
        raise RuntimeError

    with pytest.raises(RuntimeError), transaction.atomic():
        transaction.on_commit(hook)
        set_age(person, 1)
    assert seen == [1, 1]


def test_after_an_integrity_error(person):
    with pytest.raises(IntegrityError):
        PersonFactory(email=person.email)
    with transaction.atomic():
        set_age(person, 1)
        with pytest.raises(IntegrityError), transaction.atomic():
            PersonFactory(email=person.email)
    row_agrees(Person, person.pk)


@pytest.mark.engine("sqlite", "postgresql")
def test_after_a_failed_commit(person):
    with pytest.raises(IntegrityError), transaction.atomic():
        set_age(person, 1)
        Book.objects.create(author_id=10**9)
        assert age_of(person) == 1
    row_agrees(Person, person.pk)
    set_age(person, 2)
    row_agrees(Person, person.pk)


def test_after_a_connection_is_lost_in_a_transaction(person):
    with transaction.atomic():
        set_age(person, 1)
        assert age_of(person) == 1
        connection.close()
        with pytest.raises((Error, connection.Database.Error)):  # the ORM lets the driver's own through
            Person.cache.get(10**9)
    row_agrees(Person, person.pk)
    set_age(person, 2)
    assert age_of(person) == 2


def test_a_connection_opened_inside_execute_wrapper(person, elsewhere):
    def work():
        with connection.execute_wrapper(lambda execute, *args: execute(*args)):
            Person.objects.count()
        set_age(person, 1)
        return len(connection.execute_wrappers)

    assert elsewhere(work) == 1
    assert age_of(person) == 1


def test_a_new_connections_first_write_is_as_precise_as_any(person, elsewhere):
    other = PersonFactory()
    elsewhere(other.save)
    with queries(0):
        age_of(person)


def begin_snapshot():
    with connection.cursor() as cursor:
        if connection.vendor != "sqlite":
            cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
    Person.objects.count()


def test_a_transaction_with_an_old_snapshot_does_not_fill(person, elsewhere):
    try:
        with transaction.atomic():
            begin_snapshot()
            elsewhere(lambda: set_age(person, 1))
            assert age_of(person) == Person.objects.get(pk=person.pk).age == 0
            assert elsewhere(lambda: age_of(person)) == 1
    finally:
        connection.close()
    assert age_of(person) == 1


@pytest.mark.engine("postgresql", "mariadb")
def test_a_read_committed_transaction_fills_from_tables_it_has_not_written(person):
    book = BookFactory()
    with transaction.atomic():
        set_age(person, 1)
        Book.cache.get(book.pk)
        transaction.set_rollback(True)
    with queries(0):
        Book.cache.get(book.pk)


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize(
    "opened", [lambda: Person.objects.iterator(chunk_size=1), lambda: connection.cursor().execute(EVERYONE)]
)
def test_a_half_read_cursor_is_a_snapshot(person, elsewhere, opened):
    PersonFactory.create_batch(3)
    rows = opened()
    next(rows)
    elsewhere(lambda: set_age(person, 1))
    age_of(person)
    list(rows)
    row_agrees(Person, person.pk)


def test_a_large_transaction_keeps_bounded_state(person):
    with transaction.atomic():
        for start in range(1000, 1000 + 2 * MAX_STAMPS_PER_TABLE, 500):
            Person.objects.filter(pk__in=range(start, start + 500)).update(age=1)
        set_age(person, 1)
        assert len(tracker_of(connections["default"]).transaction.written) < 1.1 * MAX_STAMPS_PER_TABLE
        assert age_of(person) == 1
        set_age(person, 2)
        assert age_of(person) == 2
    assert age_of(person) == 2
