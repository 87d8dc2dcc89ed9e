"""Write-through refills every list that a write changed."""

import pytest
from django.db import transaction

from autocache_refs.reading import whereabouts
from tests.operations.test_modes import assert_refilled
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.queries import queries
from tests.testapp.models import (
    Book,
    City,
    Club,
    Comment,
    Country,
    Employee,
    Membership,
    Note,
    Person,
    Profile,
    Stub,
    Ticket,
)

pytestmark = pytest.mark.databases


@pytest.fixture(autouse=True)
def writing_through(on_redis, configure):
    configure(MODELS={"testapp.*": {"mode": "writethrough"}})


@pytest.fixture(params=["autocommit", "atomic", "in a test"])
def write(request):
    if request.param == "in a test":
        request.getfixturevalue("db")

    def write(action):
        if request.param != "atomic":
            return action()
        with transaction.atomic():
            return action()

    return write


def save_with(instance, **values):
    for name, value in values.items():
        setattr(instance, name, value)
    instance.save()


MOVES = {
    "save": lambda book, to: save_with(book, author=to),
    "a new instance": lambda book, to: Book(pk=book.pk, author=to).save(),
    "add": lambda book, to: to.books.add(book),
    "update by pk": lambda book, to: Book.objects.filter(pk=book.pk).update(author=to),
    "update by parent": lambda book, to: book.author.books.update(author=to),
    "bulk_update": lambda book, to: Book.objects.bulk_update([Book(pk=book.pk, author=to)], ["author"]),
}


def test_a_move_refills_both_parents(write):
    parents = PersonFactory.create_batch(2)
    book = write(lambda: BookFactory(author=parents[0]))
    for move in MOVES.values():
        book = Book.objects.get(pk=book.pk)
        write(lambda: move(book, parents[1]))  # noqa: B023
        assert_refilled(parents[0], "books")
        assert_refilled(parents[1], "books")
        parents.reverse()


def test_an_instance_tells_its_old_parent_and_no_query_precedes_the_write():
    old, passed, new = PersonFactory.create_batch(3)
    book = Book.objects.get(pk=BookFactory(author=old).pk)
    whereabouts._parents.clear()
    with queries() as seen:
        book.author = passed
        save_with(book, author=new)
    assert seen[0].startswith("UPDATE")
    assert_refilled(old, "books")
    assert vars(book).keys() == vars(Book.objects.get(pk=book.pk)).keys()


def test_an_unknown_old_parent_is_left_to_its_reader():
    book, new = BookFactory(), PersonFactory()
    whereabouts._parents.clear()
    Book.objects.filter(pk=book.pk).update(author=new)
    with queries(1):
        assert book.author.cache.books == []


@pytest.mark.not_on_mysql("RETURNING")
def test_a_member_that_changes_or_goes(write):
    person, tag = PersonFactory(), TagFactory()
    book = write(lambda: BookFactory(author=person, editor=person))
    write(lambda: book.tags.add(tag))
    whereabouts._parents.clear()
    book.title, tag.name = "Edited", "Renamed"
    for change in (
        lambda: book.save(update_fields=["title"]),
        lambda: Book.objects.filter(pk=book.pk).update(pages=3),
        tag.save,
        lambda: person.edited.remove(book),
        lambda: person.edited.add(book),
        book.delete,
    ):
        write(change)
        assert_refilled(person, "books", "edited")
        assert_refilled(tag, "books")
    write(lambda: BookFactory(editor=person))
    write(person.edited.clear)
    assert_refilled(person, "edited")


@pytest.mark.not_on_mysql("RETURNING")
def test_many_to_many_on_both_sides(write):
    book, tags = BookFactory(), TagFactory.create_batch(3)
    for change in (
        lambda: book.tags.add(*tags),
        lambda: book.tags.remove(tags[0]),
        lambda: book.tags.set(tags[:2]),
        lambda: tags.pop(0).delete(),
        tags[1].books.clear,
    ):
        write(change)
        assert_refilled(book, "tags")
        for tag in tags:
            assert_refilled(tag, "books")


def test_through_rows_and_links_to_the_same_model(write):
    club, (first, second) = Club.objects.create(), PersonFactory.create_batch(2)
    link = write(lambda: Membership.objects.create(club=club, person=first))
    for change in (
        lambda: Membership.objects.filter(pk=link.pk).update(role="chair"),
        lambda: save_with(link, person=second),
        lambda: (first.friends.add(second), first.follows.add(second)),
        lambda: save_with(second, age=9),
    ):
        write(change)
        assert_refilled(club, "members", "membership_set")
        for person in (first, second):
            assert_refilled(person, "clubs", "friends", "follows", "followers")


def test_a_one_to_one_without_a_controller(write):
    first, second = PersonFactory.create_batch(2)
    profile = write(lambda: Profile.objects.create(person=first))
    for change in (
        lambda: save_with(profile, bio="New"),
        lambda: save_with(profile, person=second),
        profile.delete,
    ):
        write(change)
        for person in Person.objects.all():
            with queries(0):
                found = getattr(person.cache, "profile", None)
            assert (found and found.bio) == Profile.objects.filter(person=person).values_list(
                "bio", flat=True
            ).first()


def test_other_kinds_of_link(write):
    person, ticket = write(lambda: Employee.objects.create()), Ticket.objects.create()
    assert_refilled(person, "books")
    comment = write(lambda: Comment.objects.create(subject=Person.objects.get()))
    note = write(lambda: Note.objects.create(person=person, deleted=True))
    write(lambda: Comment.objects.filter(pk=comment.pk).update(text="Edited"))
    write(lambda: Note.everything.filter(pk=note.pk).update(deleted=False))
    assert_refilled(Person.objects.get(), "comments", "notes")
    stub, other = write(lambda: Stub.objects.create(ticket=ticket)), Ticket.objects.create()
    write(lambda: Stub.objects.filter(pk=stub.pk).update(ticket=other))
    assert_refilled(ticket, "stubs")
    countries = [Country.objects.create(code=code, number=number) for number, code in enumerate("ab")]
    city = write(lambda: City.objects.create(dialled=countries[0]))
    write(lambda: save_with(city, dialled=countries[1]))
    for country in countries:
        assert_refilled(country, "dialling")


def test_what_a_test_refills_is_rolled_back_and_never_shared(db, on_redis):
    person = PersonFactory()
    with transaction.atomic():
        BookFactory(author=person)
        transaction.set_rollback(True)
    assert person.cache.books == []
    assert not on_redis.client.keys("*Person*")
