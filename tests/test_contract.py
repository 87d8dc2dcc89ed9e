"""What every cache backend must do."""

from random import Random

import pytest
from django.core.cache import cache, caches
from django.db import connection, transaction

from autocache_refs import bypass, scope
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.oracle import agree, relation_agrees, row_agrees
from tests.support.queries import queries
from tests.testapp.models import Book, Club, Country, Membership, Person, Profile, Publisher, Tag

pytestmark = [pytest.mark.usefixtures("any_cache"), pytest.mark.databases]


def test_a_miss_is_one_query_and_a_hit_is_none():
    person = PersonFactory()
    with queries(1):
        Person.cache.get(person.pk)
    with queries(0):
        assert Person.cache.get(pk=person.pk).name == person.name
        assert Person.cache.get(id=str(person.pk)).name == person.name


def test_entries_are_stored_under_their_keys():
    person = BookFactory().author
    Person.cache.get(person.pk)
    assert len(person.cache.books) == 1
    key = Person.cache.make_key(person.pk)
    assert key == f"testapp:Person:{person.pk}"
    assert cache.get(key) and cache.get(f"{key}:books")


def test_absence_is_cached_until_the_row_arrives():
    row_agrees(Person, 777)
    PersonFactory(pk=777)
    row_agrees(Person, 777)


def test_absence_ends_when_the_database_chooses_that_pk():
    following = PersonFactory().pk + 1
    row_agrees(Person, following)
    assert PersonFactory().pk == following
    row_agrees(Person, following)


def test_a_deleted_row_is_known_to_be_absent():
    person = PersonFactory()
    pk = person.pk
    person.delete()
    with queries(0), pytest.raises(Person.DoesNotExist):
        Person.cache.get(pk)
    PersonFactory(pk=pk)
    row_agrees(Person, pk)


def test_get_many_makes_one_query_for_all_misses():
    pks = [person.pk for person in PersonFactory.create_batch(5)]
    Person.cache.get(pks[0])
    wanted = [*reversed(pks), 10**9, pks[1]]
    with queries(1):
        assert list(Person.cache.get_many(wanted)) == pks[::-1]
    agree(lambda: Person.cache.get_many(wanted), lambda: Person.objects.in_bulk(wanted))
    with queries(0):
        assert Person.cache.get_many([]) == {}


def test_saving_one_row_leaves_the_others_cached():
    first, second = BookFactory.create_batch(2)
    Book.cache.get_many([first.pk, second.pk])
    assert second.author.cache.books == [second]
    first.title = "Changed"
    first.save()
    with queries(0):
        assert Book.cache.get(second.pk).title == second.title
        assert second.author.cache.books == [second]
    row_agrees(Book, first.pk)


def test_every_kind_of_relation():
    book = BookFactory(publisher=Publisher.objects.create(name="P"))
    person, tag, club = book.author, TagFactory(), Club.objects.create(name="C")
    profile = Profile.objects.create(person=person)
    book.tags.add(tag)
    club.members.add(person)
    relations = [(book, "author"), (book, "publisher"), (book, "editor"), (book, "tags"), (tag, "books")]
    relations += [(person, name) for name in ("books", "profile", "clubs", "membership_set")] + [
        (club, "members")
    ]

    def check():
        for instance, name in relations:
            relation_agrees(instance, name)

    check()
    for model, field in [(Person, "name"), (Publisher, "name"), (Tag, "name"), (Book, "title")]:
        model.objects.update(**{field: "Renamed"})
        check()
    Membership.objects.all().delete()
    profile.delete()
    book.tags.clear()
    check()


def test_unique_lookup():
    person = PersonFactory(email="a@example.org")

    def check():
        for email in ("a@example.org", "b@example.org"):
            agree(lambda e=email: Person.cache.get(email=e), lambda e=email: Person.objects.get(email=e))

    check()
    person.email = "b@example.org"
    person.save()
    check()


def test_raw_sql_invalidates():
    person = PersonFactory()
    row_agrees(Person, person.pk)
    with connection.cursor() as cursor:
        cursor.execute("UPDATE testapp_person SET age = 40")
    assert Person.cache.get(person.pk).age == 40


def test_a_transaction_sees_its_writes_and_a_rollback_forgets_them():
    person = PersonFactory(age=1)
    row_agrees(Person, person.pk)
    with transaction.atomic():
        Person.objects.filter(pk=person.pk).update(age=2)
        assert Person.cache.get(person.pk).age == 2
        transaction.set_rollback(True)
    assert Person.cache.get(person.pk).age == 1
    with transaction.atomic():
        Person.objects.filter(pk=person.pk).update(age=3)
    assert Person.cache.get(person.pk).age == 3


def test_invalidate_and_invalidate_all():
    first, second = PersonFactory.create_batch(2)
    book = BookFactory(author=first)

    def read():
        return Person.cache.get(first.pk), first.cache.books

    def read_second():
        return Person.cache.get(second.pk), second.cache.books

    read(), read_second(), Book.cache.get(book.pk)
    Person.cache.invalidate(first.pk)
    with queries(0):
        read_second()
    with queries(2):
        read()
    Person.cache.invalidate_all()
    with queries(0):
        Book.cache.get(book.pk)
    with queries(2):
        read_second()


def test_bypass_reads_the_database_and_still_invalidates():
    person = PersonFactory()
    Person.cache.get(person.pk)
    with bypass():
        with queries(3):
            Person.cache.get(person.pk), Person.cache.get_many([person.pk]), person.cache.books
        Person.objects.filter(pk=person.pk).update(age=9)
    assert Person.cache.get(person.pk).age == 9


def test_clearing_the_cache_is_a_miss():
    person = PersonFactory()
    row_agrees(Person, person.pk)
    cache.clear()
    with queries(1):
        Person.cache.get(person.pk)


def test_each_read_gets_its_own_objects():
    person = PersonFactory(data={"list": [1]})
    with scope():
        for _ in range(3):
            found = Person.cache.get(person.pk)
            assert (found.name, found.data) == (person.name, {"list": [1]})
            found.data["list"].append(2)
            found.name = "Mutated"


@pytest.mark.parametrize("junk", ["junk", b"\x80\x05junk", 7, {"a": 1}])
def test_a_foreign_value_under_our_key_is_a_miss(junk):
    person = PersonFactory()
    cache.set(Person.cache.make_key(person.pk), junk)
    row_agrees(Person, person.pk)


def test_awkward_string_keys_stay_distinct():
    codes = ["1", "1:cities", "with space", "new\nline", "x" * 240, "x" * 239 + "y", "ø", "%31", "{1}"]
    for code in codes:
        Country.objects.create(code=code, name=code[-100:])
    one = Country.objects.get(pk="1")
    for _ in range(2):
        assert one.cache.cities == []
        for code in codes:
            row_agrees(Country, code)


def test_a_value_too_large_for_the_backend_is_served():
    person = PersonFactory(data={"text": Random(1).randbytes(1_200_000).hex()})
    other = PersonFactory()
    row_agrees(Person, person.pk, then_hit=False)
    row_agrees(Person, other.pk)


def test_a_controller_uses_its_own_alias():
    tag = TagFactory()
    Tag.cache.get(tag.pk)
    assert caches["second"].get(Tag.cache.make_key(tag.pk))
    assert cache.get(Tag.cache.make_key(tag.pk)) is None


def test_version_changes_with_every_write_and_only_then():
    person = PersonFactory()
    seen = [Person.cache.version()]
    TagFactory()
    assert seen[0] is not None and Person.cache.version() == seen[0]
    for write in (person.save, PersonFactory, lambda: Person.objects.update(age=1), person.delete):
        write()
        assert Person.cache.version() not in [None, *seen]
        seen.append(Person.cache.version())
    with transaction.atomic():
        PersonFactory()
        assert Person.cache.version() not in seen
    with bypass():
        assert Person.cache.version() is None
