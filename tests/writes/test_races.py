"""A reader overtaken by a writer, and the other orders that matter, each forced with a hook."""

import os
from contextlib import contextmanager

import pytest
from django.db import connection, connections, transaction

from autocache_refs import scope
from autocache_refs.store.stores import store_for
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.oracle import outcome
from tests.support.queries import at_query, queries
from tests.testapp.models import Book, Club, Membership, Note, Person

pytestmark = pytest.mark.databases


def row():
    person = PersonFactory()
    return (
        lambda: Person.cache.get(person.pk),
        lambda: Person.objects.get(pk=person.pk),
        lambda: Person.objects.filter(pk=person.pk).update(age=1),
    )


def row_in_bulk():
    cached, orm, _ = row()
    return cached, orm, lambda: Person.objects.update(age=1)


def absence():
    return lambda: Person.cache.get(777), lambda: Person.objects.get(pk=777), lambda: PersonFactory(pk=777)


def many():
    pks = [person.pk for person in PersonFactory.create_batch(2)]
    return lambda: Person.cache.get_many(pks), lambda: Person.objects.in_bulk(pks), Person(pk=pks[1]).save


def unique():
    person = PersonFactory(email="a@example.org")
    return (
        lambda: Person.cache.get(email="a@example.org"),
        lambda: Person.objects.get(email="a@example.org"),
        lambda: (Person(pk=person.pk, email="b@example.org").save(), PersonFactory(email="a@example.org")),
    )


def children(write):
    book = BookFactory()
    return lambda: book.author.cache.books, lambda: list(book.author.books.all()), lambda: write(book)


def child_edited():
    return children(lambda book: Book.objects.filter(pk=book.pk).update(title="Edited"))


def child_arrives():
    return children(lambda book: BookFactory(author=book.author))


def child_leaves():
    other = PersonFactory()
    return children(lambda book: Book.objects.filter(pk=book.pk).update(author=other))


def hidden_child_returns():
    person = PersonFactory()
    note = Note.objects.create(person=person, deleted=True)
    return lambda: person.cache.notes, lambda: list(person.notes.all()), Note(pk=note.pk, person=person).save


def links(write):
    book, tag = BookFactory(), TagFactory()
    book.tags.add(tag)
    return lambda: book.cache.tags, lambda: list(book.tags.all()), lambda: write(book, tag)


def link_removed():
    return links(lambda book, tag: book.tags.remove(tag))


def linked_row_edited():
    return links(lambda book, tag: type(tag)(pk=tag.pk, name="Edited").save())


ONE_QUERY = [row, row_in_bulk, absence, many, unique, child_edited, child_arrives, child_leaves]
TWO_QUERIES = [hidden_child_returns, link_removed, linked_row_edited]


@pytest.mark.parametrize(
    ("case", "number"),
    [*((case, 1) for case in ONE_QUERY + TWO_QUERIES), *((case, 2) for case in TWO_QUERIES)],
)
def test_a_reader_overtaken_by_a_writer(any_cache, elsewhere, case, number):
    cached, orm, write = case()
    before = outcome(orm)
    with scope():
        with at_query(number, lambda: elsewhere(write)):
            outcome(cached)
        assert outcome(cached) == outcome(orm) != before


def test_an_overtaken_reader_cannot_undo_a_newer_fill(any_cache, elsewhere, configure):
    configure(FILL_TIMEOUT=0.01)
    cached, orm, write = row()
    with at_query(1, lambda: elsewhere(lambda: (write(), cached()))):
        cached()
    assert outcome(cached) == outcome(orm)


@pytest.mark.parametrize("case", [row, row_in_bulk, absence, child_arrives])
@pytest.mark.parametrize("before", [True, False])
def test_a_reader_in_the_middle_of_a_write(any_cache, elsewhere, case, before):
    cached, orm, write = case()
    outcome(cached)
    with at_query(1, lambda: elsewhere(lambda: outcome(cached)), before=before):
        write()
    assert outcome(cached) == outcome(orm)


def test_a_reader_between_an_insert_and_the_fetching_of_its_pk(each_store, elsewhere):
    """SQLite commits INSERT ... RETURNING only once its rows have been fetched."""
    following = PersonFactory().pk + 1

    def outermost(execute, *args):
        result = execute(*args)
        elsewhere(lambda: outcome(lambda: Person.cache.get(following)))
        return result

    connection.execute_wrappers.insert(0, outermost)
    try:
        PersonFactory()
    finally:
        connection.execute_wrappers.remove(outermost)
    assert Person.cache.get(following).pk == following


@contextmanager
def around_release(action):
    """Run an action once, between a commit and its release."""
    store = store_for("default")

    def release(stamps, holder):
        del store.release
        action()
        store.release(stamps, holder)

    store.release = release
    yield
    assert "release" not in vars(store), "the race was never run"


def test_readers_see_a_commit_before_it_is_released(each_store, elsewhere):
    cached, _, write = row()
    cached()
    seen = []
    with around_release(lambda: seen.append(elsewhere(cached).age)), transaction.atomic():
        write()
        seen.append(elsewhere(cached).age)
    assert seen == [0, 1]


def test_one_writer_cannot_release_anothers_hold(on_redis, elsewhere):
    person = PersonFactory()

    def second_writer_then_reader():
        Person.objects.filter(pk=person.pk).update(age=2)
        with queries(2):
            Person.cache.get(person.pk), Person.cache.get(person.pk)

    with around_release(lambda: elsewhere(second_writer_then_reader)):
        person.save()
    with queries(1):
        assert Person.cache.get(person.pk).age == Person.cache.get(person.pk).age == 2


def test_a_row_made_again_before_its_deletion_is_released(each_store, elsewhere):
    person = PersonFactory()
    pk = person.pk
    with around_release(lambda: elsewhere(lambda: PersonFactory(pk=pk, age=5))):
        person.delete()
    assert Person.cache.get(pk).age == 5


@pytest.mark.engine("postgresql")
def test_a_delete_that_the_database_quietly_refuses(each_store):
    person = PersonFactory()
    pk = person.pk
    with connections["default"].cursor() as cursor:
        cursor.execute("CREATE RULE keep AS ON DELETE TO testapp_person DO INSTEAD NOTHING")
        try:
            person.delete()
            assert Person.cache.get(pk).pk == pk
        finally:
            cursor.execute("DROP RULE keep ON testapp_person")


def test_a_link_pointed_elsewhere_between_a_fills_two_queries(each_store, elsewhere):
    first, second = PersonFactory.create_batch(2)
    club = Club.objects.create()
    link = Membership.objects.create(club=club, person=first)
    with at_query(1, lambda: elsewhere(lambda: Membership.objects.filter(pk=link.pk).update(person=second))):
        _ = club.cache.members
    Person.objects.filter(pk=second.pk).update(name="Edited")
    assert [member.name for member in club.cache.members] == ["Edited"]


@pytest.mark.engine("mariadb")
def test_statements_that_go_on_after_execute_has_returned(each_store, elsewhere):
    person = PersonFactory(age=0)

    def lock(function):
        with connection.cursor() as cursor:
            cursor.execute(f"SELECT {function}")

    name = f"'gate {os.getpid()}'"
    elsewhere(lambda: lock(f"GET_LOCK({name}, 0)"))
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT 1; SELECT GET_LOCK({name}, 30); UPDATE testapp_person SET age = 1")
        assert elsewhere(lambda: Person.cache.get(person.pk).age) == 0
        elsewhere(lambda: lock(f"RELEASE_LOCK({name})"))
    lock(f"RELEASE_LOCK({name})")
    with queries(1):
        assert Person.cache.get(person.pk).age == Person.cache.get(person.pk).age == 1
