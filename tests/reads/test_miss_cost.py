"""A miss is one query where that query names every row that the entry depends on."""

import pytest

from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import outcome
from tests.support.queries import at_query, queries
from tests.testapp.models import Book, Comment, Note, Person, Profile

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


@pytest.fixture
def person():
    person = BookFactory().author
    Profile.objects.create(person=person)
    Comment.objects.create(subject=person)
    Note.objects.create(person=person)
    return person


def test_what_a_miss_costs(person):
    for cost, read in [
        (1, lambda: person.cache.books),
        (1, lambda: person.cache.profile),
        (1, lambda: person.cache.comments),
        (1, lambda: Person.cache.get(email=person.email)),
        (2, lambda: person.cache.notes),  # its manager hides rows
    ]:
        with queries(cost):
            assert read() and read()


def test_many_lists_miss_in_one_query():
    people = [book.author for book in BookFactory.create_batch(3)] + [PersonFactory()]
    with queries(1):
        Person.cache.prefetch(people, "books")
        assert [len(each.cache.books) for each in people] == [1, 1, 1, 0]


def test_writes_to_other_rows_do_not_keep_an_entry_out(person, elsewhere):
    other = BookFactory()

    def write():
        elsewhere(lambda: (other.save(), other.author.save()))

    for read in (lambda: person.cache.books, lambda: Person.cache.get(email=person.email)):
        with queries(2), at_query(1, write), at_query(2, write):
            first = read()
        write()
        with queries(0):
            assert read() == first


@pytest.mark.parametrize("before", [True, False])
@pytest.mark.parametrize("change", ["edit", "leave", "arrive"])
def test_a_write_around_the_second_query(person, elsewhere, change, before):
    other = BookFactory()
    writes = {
        "edit": lambda: (Book.objects.filter(pk=mine).update(pages=1), Person(pk=person.pk).save()),
        "leave": lambda: Book.objects.filter(pk=mine).update(author=other.author),
        "arrive": lambda: Book.objects.filter(pk=other.pk).update(author=person),
    }
    mine = person.books.get().pk
    with (
        at_query(1, lambda: elsewhere(other.save)),
        at_query(2, lambda: elsewhere(writes[change]), before=before),
    ):
        _ = person.cache.books
    assert outcome(lambda: person.cache.books) == outcome(lambda: list(person.books.all()))
    Book.objects.filter(pk__in=[mine, other.pk]).update(pages=2)
    assert outcome(lambda: person.cache.books) == outcome(lambda: list(person.books.all()))


def test_a_unique_value_that_passes_to_another_row_between_the_queries(person, elsewhere):
    email, heir = person.email, PersonFactory()

    def hand_over():
        Person.objects.filter(pk=person.pk).update(email=None)
        Person.objects.filter(pk=heir.pk).update(email=email)

    with at_query(1, lambda: elsewhere(hand_over)):
        assert Person.cache.get(email=email) == heir
    Person.objects.filter(pk=heir.pk).update(age=5)
    assert Person.cache.get(email=email).age == 5
