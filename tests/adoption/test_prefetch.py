import pytest
from django.db.models import Prefetch
from django.template import Context, Template
from rest_framework import serializers

from autocache_refs import bypass, scope
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.queries import queries
from tests.support.servers import round_trips
from tests.testapp import models as m
from tests.testapp.models import Book, Person

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]

LOOKUPS = ("books__publisher", "books__tags", "profile", "notes", "clubs")
PAGE = Template(
    "{% for person in people %}{{ person.profile.bio }} {{ person.notes.count }}"
    " {{ person.clubs.all.0.name }}"
    "{% for book in person.books.all %} {{ book.title }} {{ book.author.name }} {{ book.publisher.name }}"
    "{% for tag in book.tags.all %} {{ tag.name }}{% endfor %}{% endfor %}{% endfor %}"
)


def populate(count):
    tags, club = TagFactory.create_batch(3), m.Club.objects.create(name="Club")
    for number in range(count):
        person = PersonFactory()
        m.Note.objects.create(person=person, deleted=number % 2)
        if number % 2:
            m.Profile.objects.create(person=person, bio=f"Bio {number}")
            club.members.add(person)
        for at in range(number % 3):
            publisher = m.Publisher.objects.create(name=f"P{number}") if at else None
            BookFactory(author=person, publisher=publisher).tags.set(tags[at:])


def render(people):
    return PAGE.render(Context({"people": people}))


@pytest.mark.parametrize("count", [6, 30])
def test_queries_grow_with_depth_and_an_unchanged_template_needs_none(count):
    populate(count)
    for expected in (9, 0):
        people = list(Person.objects.all())
        with queries(expected):
            Person.cache.prefetch(people, *LOOKUPS)
            page = render(people)
        assert page == render(Person.objects.all())
    with queries(0):
        assert people[2].cache.books == list(people[2].books.all())
    Book.objects.filter(pk=people[2].books.all()[0].pk).update(author=people[0])
    m.Tag.objects.update(name="Renamed")
    assert (
        render(Person.cache.prefetch(Person.objects.all(), *LOOKUPS)) == render(Person.objects.all()) != page
    )


@pytest.mark.parametrize("each_store", ["django-redis"], indirect=True)
@pytest.mark.parametrize("count", [6, 30])
def test_round_trips_grow_with_depth(redis_server, configure, count):
    configure(LOCAL_SIZE=0)
    populate(count)
    Person.cache.prefetch(Person.objects.all(), "books__tags")
    people = list(Person.objects.all())
    with round_trips(redis_server, 4), scope():
        Person.cache.prefetch(people, "books__tags")


def test_rest_framework():
    class BookSerializer(serializers.ModelSerializer):
        class Meta:
            model, fields, depth = Book, ["title", "tags", "publisher"], 1

    class PersonSerializer(serializers.ModelSerializer):
        books = BookSerializer(many=True)

        class Meta:
            model, fields = Person, ["name", "books"]

    populate(6)
    Person.cache.prefetch(Person.objects.all(), *LOOKUPS)
    people = Person.objects.all()
    with queries(1):
        Person.cache.prefetch(people, *LOOKUPS)
        data = PersonSerializer(people, many=True).data
    assert data == PersonSerializer(Person.objects.all(), many=True).data


def test_filtering_or_changing_a_prefetched_relation_works_as_in_django():
    book = BookFactory()
    (person,) = Person.cache.prefetch(Person.objects.all(), "books")
    assert not person.books.filter(title="None such").exists()
    added = person.books.create(title="Z")
    assert list(person.books.all()) == [book, added]


def test_what_is_not_cached_falls_back_to_djangos_prefetch():
    populate(6)
    people = Person.cache.prefetch(
        Person.objects.all(),
        Prefetch("books", Book.objects.exclude(publisher=None)),
        "books__publisher__book_set",
    )
    with queries(0):
        assert [len(book.publisher.book_set.all()) for each in people for book in each.books.all()] == [1, 1]
    with bypass(), queries(7):
        page = render(Person.cache.prefetch(Person.objects.all(), *LOOKUPS))
    assert page == render(Person.objects.all())


def test_generic_keys():
    subjects = [PersonFactory(), BookFactory(), m.Publisher.objects.create()]
    for subject in subjects:
        m.Comment.objects.create(subject=subject)
    comments = m.Comment.cache.prefetch(m.Comment.objects.all(), "subject")
    people = Person.cache.prefetch(Person.objects.all(), "comments")
    with queries(0):
        assert [comment.subject for comment in comments] == subjects
        assert [list(person.comments.all()) for person in people] == [comments[:1], []]


def test_misuse():
    book = BookFactory()
    assert Person.cache.prefetch([], "books") == []
    with pytest.raises(AttributeError, match=r"testapp\.Book has no relation 'title'"):
        Person.cache.prefetch([book.author], "books__title")
    with pytest.raises(TypeError, match=r"instance of testapp\.Person"):
        Person.cache.prefetch([book], "books")
    with pytest.raises(ValueError, match="must be saved"):
        Person.cache.prefetch([Person()], "books")
