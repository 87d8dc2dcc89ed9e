import pytest
from django.db import transaction

from autocache_refs import Mode, stats
from tests.operations.helpers import outside_django
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.oracle import outcome, plain
from tests.support.queries import at_query, queries
from tests.testapp.models import Book, Person

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


@pytest.fixture
def mode(configure):
    return lambda value: configure(MODELS={"testapp.*": {"mode": value}})


def assert_refilled(instance, *relations):
    model = type(instance)
    with queries(0):
        found = outcome(
            lambda: [model.cache.get(instance.pk), *(getattr(instance.cache, n) for n in relations)]
        )
    assert found == outcome(
        lambda: [model.objects.get(pk=instance.pk), *(plain(instance, n) for n in relations)]
    )


@pytest.mark.parametrize("atomic", [False, True])
def test_writethrough_refills_the_row_and_its_relations(mode, atomic):
    mode(Mode.WRITETHROUGH)

    def write(action):
        if not atomic:
            return action()
        with transaction.atomic():
            return action()

    person = write(PersonFactory)
    assert_refilled(person, "books", "clubs")
    book = write(lambda: BookFactory(author=person))
    assert_refilled(person, "books")
    assert_refilled(book, "author", "tags")
    book.title = "New"
    write(book.save)
    assert_refilled(person, "books")
    tag = TagFactory()
    for change in (book.tags.add, book.tags.remove):
        write(lambda change=change: change(tag))
        assert_refilled(book, "tags")
        assert_refilled(tag, "books")
    write(lambda: Person.objects.filter(pk=person.pk).update(age=4))
    assert_refilled(person, "books")
    write(book.delete)
    assert_refilled(person, "books")


def test_writethrough_stores_the_databases_values_and_nothing_rolled_back(mode):
    mode("writethrough")
    person = PersonFactory(age=1)
    person.age, person.name = 2, "Never saved"
    person.save(update_fields=["age"])
    with transaction.atomic():
        person.save()
        transaction.set_rollback(True)
    assert_refilled(person)


def test_mirror_answers_from_the_database_and_reports_disagreement(mode, caplog):
    mode("mirror")
    book, before = BookFactory(), stats()["mismatches"]
    for _ in range(2):
        with queries(1):
            assert Book.cache.get(book.pk) == book
        assert book.author.cache.books == [book]
    Book.objects.update(title="Through Django")
    assert Book.cache.get(book.pk).title == book.author.cache.books[0].title == "Through Django"
    assert stats()["mismatches"] == before
    outside_django("UPDATE testapp_book SET title = 'Outside'")
    assert [Book.cache.get(book.pk).title for _ in range(2)] == ["Outside"] * 2
    assert stats()["mismatches"] == before + 1
    assert f"differs from the database: :1:testapp:Book:{book.pk}" in caplog.text
    mode("writearound")
    assert_refilled(book)


def test_mirror_does_not_report_a_write_that_came_between_look_up_and_query(mode, elsewhere):
    mode("mirror")
    person, before = PersonFactory(), stats()["mismatches"]
    Person.cache.get(person.pk)
    with at_query(1, lambda: elsewhere(lambda: Person.objects.update(age=1)), before=True):
        assert Person.cache.get(person.pk).age == 1
    assert stats()["mismatches"] == before


@pytest.mark.parametrize("off", [{"MODELS": {"testapp.Person": {"mode": "off"}}}, {"ENABLED": False}])
def test_switching_off_and_on_again_is_safe(settings, configure, off):
    person, original, before = PersonFactory(), settings.AUTOCACHE, stats()["cache_disabled"]
    Person.cache.get(person.pk)
    configure(**off)
    Person.objects.update(age=1)
    with queries(3):
        assert Person.cache.get(person.pk).age == Person.cache.get(person.pk).age == 1
        assert person.cache.books == []
    assert stats()["cache_disabled"] == before + 3
    settings.AUTOCACHE = original
    assert Person.cache.get(person.pk).age == 1
