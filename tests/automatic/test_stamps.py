"""A write spares the entries that it cannot have changed, and no others."""

from itertools import chain

import pytest
from django.db import transaction
from django.db.models import Deferrable, Exists, F, Func, Max, UniqueConstraint

from autocache_refs.reading.queries import narrowing
from tests.automatic.helpers import is_cached, is_right
from tests.support.factories import BookFactory, PersonFactory
from tests.support.queries import at_query, queries
from tests.testapp.models import Book, Employee, Person, Profile, Publisher, Tag

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("each_store", "automatic")]

READS = {
    "pk": lambda book: Book.objects.get(pk=book.pk),
    "pks": lambda book: list(Book.objects.filter(pk__in=[book.pk, book.sibling.pk])),
    "unique": lambda book: Person.objects.get(email=book.author.email),
    "children": lambda book: list(book.author.books.all()),
    "some children": lambda book: list(book.author.books.filter(pages__gt=5)),
    "first child": lambda book: book.author.books.order_by("-pages").first(),
    "count": lambda book: book.author.books.count(),
    "count of a slice": lambda book: book.author.books.all()[:1].count(),
    "aggregate": lambda book: book.author.books.aggregate(Max("pages")),
    "join": lambda book: list(book.author.books.select_related("publisher", "author")),
    "filter on a join": lambda book: list(book.author.books.filter(publisher__name="new")),
    "links": lambda book: list(book.tags.all()),
    "one to one": lambda book: Profile.objects.filter(person=book.author).first(),
    "inherited": lambda book: Employee.objects.get(pk=book.author_id),
    "generic": lambda book: list(book.author.comments.all()),
}


def library(name):
    author = Employee.objects.create(name=name, email=f"{name}@example.org")
    book = BookFactory(author=author, pages=9, publisher=Publisher.objects.create(name=name))
    book.sibling = BookFactory(author=author, pages=1, publisher=Publisher.objects.create(name=name))
    book.tags.add(Tag.objects.create(name=name))
    author.comments.create(text=name)
    return book


def edits(book):
    sibling, author = Book.objects.filter(pk=book.sibling.pk), book.author
    yield sibling.update(pages=20)
    yield Publisher.objects.filter(pk=book.sibling.publisher_id).update(name="new")
    yield Person.objects.filter(pk=author.pk).update(name="new")
    yield Tag.objects.filter(pk=book.tags.get().pk).update(name="new")
    yield book.tags.add(Tag.objects.create(name="more"))
    yield BookFactory(author=author, pages=30)
    yield Profile.objects.create(person=author)
    yield author.comments.create(text="more")
    yield sibling.update(author=PersonFactory())
    yield sibling.delete()


@pytest.mark.not_on_mysql("RETURNING")
def test_writes_to_other_rows_are_no_cause_for_a_miss():
    book, other = library("mary"), library("percy")
    assert [name for name, read in READS.items() if not is_cached(lambda: read(book))] == []  # noqa: B023
    for _ in edits(other):
        assert [name for name, read in READS.items() if not is_right(lambda: read(book))] == []  # noqa: B023


def test_writes_to_its_own_rows_are_seen():
    book = library("mary")
    for _ in chain([None], edits(book)):
        for read in READS.values():
            is_cached(lambda: read(book))  # noqa: B023


def test_a_unique_value_that_an_old_row_takes():
    person = PersonFactory()
    assert is_cached(lambda: Person.objects.filter(email="new").first())
    Person.objects.filter(pk=person.pk).update(email="new")
    assert Person.objects.filter(email="new").first() == person


def test_a_result_that_names_its_rows_costs_one_query():
    book = library("mary")
    for name in ("pk", "pks", "unique", "children", "join", "inherited"):
        with queries(1):
            READS[name](book)


def test_more_rows_than_are_worth_naming(monkeypatch):
    monkeypatch.setattr(narrowing, "MAX_ROWS", 1)
    book, other = library("mary"), library("percy")
    assert is_cached(book.author.books.count)
    other.save()
    assert not is_right(book.author.books.count)


@pytest.mark.parametrize(
    ("name", "query"), [("children", 1), ("some children", 1), ("some children", 2), ("join", 1)]
)
def test_a_write_between_the_query_and_its_late_stamps(name, query, elsewhere):
    book = library("mary")
    with at_query(query, lambda: elsewhere(lambda: Book.objects.filter(pk=book.pk).update(pages=77))):
        READS[name](book)
    assert 77 in [each.pages for each in READS[name](book)]


def test_a_filter_on_a_reverse_relation():
    book = library("mary")
    assert is_cached(lambda: list(Person.objects.filter(books=book.pk)))
    assert Person.objects.filter(books=book.pk).update(age=3) == 1


def test_an_aggregate_that_django_takes_for_a_plain_function():
    def count():
        return list(Person.objects.filter(pk=900).order_by().values_list(Func(F("pk"), function="COUNT")))

    assert is_cached(count)
    PersonFactory(pk=900)
    assert count() == [(1,)]


@pytest.mark.parametrize(
    "option", [{"deferrable": Deferrable.DEFERRED}, {"include": ["age"]}, {"nulls_distinct": False}]
)
def test_a_unique_constraint_that_may_not_be_enforced(option, monkeypatch):
    constraints = [UniqueConstraint(fields=["name"], name="one_name", **option)]
    monkeypatch.setitem(vars(Person._meta), "total_unique_constraints", constraints)
    PersonFactory(name="mary")
    assert is_cached(lambda: list(Person.objects.filter(name="mary")))
    PersonFactory(name="mary")
    assert len(Person.objects.filter(name="mary")) == 2


@pytest.mark.engine("sqlite", "postgresql")
def test_a_key_to_a_row_yet_to_come_in_a_table_that_is_read_twice(db):
    author = PersonFactory()
    BookFactory(author=author, publisher_id=999)
    books = author.books.select_related("publisher").annotate(any=Exists(Book.objects.all()))
    assert [each.publisher_id for each in books.all()] == [999]
    Publisher.objects.create(pk=999, name="late")
    assert not is_right(lambda: list(books.all()))


@pytest.mark.engine("sqlite", "postgresql")
def test_a_key_that_points_at_a_row_yet_to_come(db):
    with transaction.atomic():
        author = PersonFactory()
        BookFactory(author=author, publisher_id=999)
        read = lambda: [each.publisher for each in author.books.filter(publisher__name="late")]  # noqa: E731
        assert read() == []
        publisher = Publisher.objects.create(pk=999, name="late")
        assert read() == [publisher]


def test_a_pk_that_no_column_could_hold():
    assert is_cached(lambda: Book.objects.filter(pk=2**70).aggregate(top=Max("author__age") + 1))
