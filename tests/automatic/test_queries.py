"""What is cached without being asked, and what never is."""

import pickle
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from asgiref.sync import async_to_sync
from django.core.exceptions import SynchronousOnlyOperation, ValidationError
from django.db import DatabaseError, connection, models, transaction
from django.db.models import (
    Case,
    Count,
    Exists,
    F,
    FilteredRelation,
    Func,
    Max,
    OuterRef,
    Q,
    QuerySet,
    Subquery,
    Value,
    When,
    Window,
)
from django.db.models.expressions import RawSQL
from django.db.models.functions import Lower, Now, Rank, TruncDate
from django.db.models.sql.compiler import SQLCompiler
from django.test.utils import CaptureQueriesContext, isolate_apps
from django.utils import timezone

from autocache_refs import bypass, stats
from autocache_refs.internals.conditions import pinned_by
from autocache_refs.internals.deciding import DECIDES, wished
from autocache_refs.support.resets import reset
from tests.automatic.helpers import from_database, is_cached, is_right, reasons
from tests.support.databases import ENGINE
from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import outcome
from tests.support.queries import queries
from tests.testapp.models import Book, Cell, Employee, Person, Publisher, Sample, Shelf, Sign, Tag, Unrelated

pytestmark = pytest.mark.databases


@pytest.fixture
def book(each_store, automatic):
    book = BookFactory(publisher=Publisher.objects.create(name="Lackington"), pages=3)
    book.tags.add(Tag.objects.create(name="gothic"))
    book.author.comments.create(text="good")
    Employee.objects.create(name="Ann"), Sample.objects.create(document={"a": [1]})
    Cell.objects.create(sheet="a", position=1)
    return book


async def get_async(book):
    return await Book.objects.aget(title=book.title)


theirs = Book.objects.filter(author=OuterRef("pk"))
CACHED = {
    "all": lambda book: list(Publisher.objects.all()),
    "get": lambda book: Book.objects.get(pk=book.pk),
    "absence": lambda book: Book.objects.get(pk=0),
    "attribute": lambda book: Book.objects.get(pk=book.pk).publisher,
    "related manager": lambda book: list(book.author.books.all()),
    "many to many": lambda book: list(book.tags.all()),
    "generic": lambda book: list(book.author.comments.all()),
    "select_related": lambda book: list(Book.objects.select_related("author__profile", "publisher")),
    "prefetch": lambda book: [
        list(each.tags.all()) for each in Book.objects.prefetch_related("tags", "author")
    ],
    "count": lambda book: Book.objects.filter(pages__gt=1).count(),
    "count of a slice": lambda book: book.author.books.all()[:5].count(),
    "exists": lambda book: Book.objects.filter(title__icontains="%").exists(),
    "aggregate": lambda book: Book.objects.aggregate(Max("pages")),
    "values": lambda book: list(Book.objects.values("title", lower=Lower("author__name"))),
    "flat": lambda book: list(Book.objects.values_list("pages", flat=True).distinct()),
    "only": lambda book: list(Book.objects.only("title")),
    "annotation": lambda book: list(Person.objects.annotate(n=Count("books")).order_by("id")),
    "subquery": lambda book: list(Person.objects.annotate(t=Subquery(theirs.values("title")[:1]))),
    "exists in a filter": lambda book: list(Person.objects.filter(Exists(theirs))),
    "exclude across a relation": lambda book: list(Person.objects.exclude(books__pages=3)),
    "union": lambda book: sorted(
        Publisher.objects.values_list("name").union(Tag.objects.order_by().values_list("name"))
    ),
    "filtered relation": lambda book: list(
        Person.objects.annotate(thick=FilteredRelation("books", condition=Q(books__pages__gt=1))).values(
            "thick__title"
        )
    ),
    "case": lambda book: list(Book.objects.order_by(Case(When(pages=3, then=1), default=2))),
    "window": lambda book: list(Book.objects.annotate(rank=Window(Rank(), order_by="pages")).filter(rank=1)),
    "inheritance": lambda book: list(Employee.objects.all()),
    "composite key": lambda book: Cell.objects.get(pk=("a", 1)),
    "every type": lambda book: list(Sample.objects.all()),
    "json": lambda book: list(Sample.objects.filter(document={"a": [1]}).values_list("document__a")),
    "bytes": lambda book: Sample.objects.filter(blob=b"\x00\xff").count(),
    "year": lambda book: Sample.objects.filter(day__year=2020, day__month=1).count(),
    "async": lambda book: async_to_sync(get_async)(book),
}


def test_unchanged_code_is_cached_and_follows_writes(book):
    assert [name for name, read in CACHED.items() if not is_cached(lambda: read(book))] == [], reasons()  # noqa: B023
    Book.objects.update(pages=0), Person.objects.update(name="Percy"), Tag.objects.update(name="new")
    Publisher.objects.create(name="Murray"), Sample.objects.update(document={"a": 2})
    for read in CACHED.values():
        is_right(lambda: read(book))  # noqa: B023


def test_on_every_backend(any_cache, automatic):
    book = BookFactory()
    assert is_cached(lambda: list(book.author.books.filter(pages=0)))
    Book.objects.filter(pk=book.pk).update(pages=1)
    assert not is_right(lambda: list(book.author.books.filter(pages=0)))


def locked(book):
    with transaction.atomic():
        return list(Book.objects.select_for_update())


def taken(book):
    with pytest.raises(ValidationError):
        Person(name="x", email=book.author.email, data={"a": 1}).validate_unique()


UNCACHED = {
    "select_for_update": locked,
    "refresh_from_db": lambda book: book.refresh_from_db(),
    "explain": lambda book: Book.objects.explain(),
    "iterator": lambda book: list(Book.objects.iterator()),
    "get_or_create": lambda book: Book.objects.get_or_create(pk=book.pk),
    "uniqueness": taken,
    "set": lambda book: Book(pk=book.pk).editor_id or book.author.friends.set([]),
    "the clock": lambda book: list(Sample.objects.filter(moment__lt=Now())),
    "the clock by name": lambda book: list(Sample.objects.annotate(x=Func(Value("now"), function="date"))),
    "random order": lambda book: list(Book.objects.order_by("?")),
    "raw": lambda book: list(Book.objects.raw("SELECT * FROM testapp_book")),
    "RawSQL": lambda book: list(Book.objects.annotate(one=RawSQL("1", []))),
    "extra": lambda book: list(Book.objects.extra(where=["1 = 1"])),
}


def test_these_reach_the_database(book, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "DISABLE_SERVER_SIDE_CURSORS", True)
    hits = stats()["cache_hits"]
    for name, read in UNCACHED.items():
        for _ in range(3):
            with queries() as seen:
                try:
                    read(book)
                except Exception:
                    assert name == "the clock by name"  # not every database has that function
            assert seen, name
    assert stats()["cache_hits"] == hits
    assert "raw SQL" in reasons() and "decides a write" in reasons()


def test_a_delete_collects_from_the_database(book):
    list(book.author.books.all())
    hits = stats()["cache_hits"]
    for _ in range(2):
        with transaction.atomic():
            Person(pk=book.author_id).delete()
            transaction.set_rollback(True)
    assert stats()["cache_hits"] == hits


def test_a_transaction_with_a_snapshot_reads_that(book):
    assert is_cached(Book.objects.count)
    with transaction.atomic():
        if ENGINE == "postgresql":
            assert is_right(Book.objects.count)
    if ENGINE != "mariadb":
        with transaction.atomic():
            if ENGINE == "postgresql":
                connection.cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            assert not is_cached(Book.objects.count)


def test_values_that_python_finds_equal_are_told_apart(book):
    for value in (1, True, 1.0, Decimal("1.0"), Decimal("1.00"), "1") * 2:
        is_right(lambda: list(Book.objects.values_list(Value(value))))  # noqa: B023


def test_the_time_zone_is_heeded(book):
    if ENGINE == "mariadb":
        zones = [timezone.get_fixed_timezone(minutes) for minutes in (600, -600)]
    else:
        zones = ["Asia/Tokyo", "America/Lima"]
    Sample.objects.update(moment=datetime(2020, 12, 31, 20, tzinfo=UTC))
    for zone in zones * 2:
        with timezone.override(zone):
            is_right(lambda: Sample.objects.filter(moment__year=2021).count())
            is_right(lambda: list(Sample.objects.values_list(TruncDate("moment"))))


def test_what_a_caller_changes_affects_nobody(book):
    wanted = {"a": [1]}
    for _ in range(3):
        (sample,) = Sample.objects.filter(document=wanted)
        assert sample.document == {"a": [1]}
        sample.document["a"].append(2)
    wanted["a"].append(2)
    assert not Sample.objects.filter(document=wanted)


def test_the_event_loop_is_refused_as_ever(book):
    async def read():
        return Book.objects.count()

    assert is_cached(Book.objects.count)
    with pytest.raises(SynchronousOnlyOperation):
        async_to_sync(read)()


def test_the_narrowest_pattern_wins_and_every_table_must_be_automatic(each_store, configure):
    BookFactory(publisher=Publisher.objects.create())
    on, off = {"automatic": True}, {"automatic": False}
    configure(MODELS={"*": on, "testapp.*": off, "testapp.Book": on, "testapp.Tag": on})
    assert is_cached(lambda: list(Book.objects.filter(tags__name="x")))
    assert not is_cached(Publisher.objects.count)
    assert not is_cached(lambda: list(Book.objects.select_related("publisher")))
    assert "testapp.Publisher, which is not automatic" in reasons()
    assert not hasattr(Unrelated, "cache")


def test_without_the_option_only_a_controllers_querysets_are_cached(each_store):
    book = BookFactory()
    assert not is_cached(Book.objects.count)
    for read in (
        lambda: Book.cache.filter(pages__lt=10).count(),
        lambda: list(Book.cache.exclude(pages=1).select_related("author").order_by("-id")[:3]),
        lambda: [each.author for each in Book.cache.all().prefetch_related("author", "tags")],
        lambda: Book.cache.all()[:2].aggregate(Max("pages")),
        lambda: list(pickle.loads(pickle.dumps(Book.cache.all().query)) and Book.cache.all()),
    ):
        assert is_cached(read), reasons()
    assert Book.cache.filter(pk=book.pk).update(pages=F("pages") + 20) == 1
    assert Book.cache.filter(pages__lt=10).count() == 0
    with queries(1):
        Book.cache.all().get_or_create(pk=book.pk)


def test_a_controller_caches_what_a_custom_queryset_reads(each_store):
    sign = Sign.objects.create(shelf=Shelf.objects.create(), text="quiet")
    assert is_cached(lambda: Sign.cache.get(sign.pk))
    assert Sign.cache.get(sign.pk).text == "QUIET"


def test_a_large_result_is_served_and_not_stored(each_store, automatic, configure):
    configure(MAX_RESULT_SIZE=1000)
    Person.objects.bulk_create(Person(name="x" * 100) for _ in range(20))
    assert not is_cached(lambda: list(Person.objects.all()))
    assert is_cached(lambda: list(Person.objects.all()[:2]))
    assert "MAX_RESULT_SIZE" in reasons()


def test_modes(book, automatic):
    automatic(mode="off")
    assert not is_cached(Book.objects.count)
    automatic(mode="mirror")
    assert not is_cached(Book.objects.count)
    mismatches = stats()["mismatches"]
    connection.connection.cursor().execute("UPDATE testapp_book SET pages = 99")
    assert Book.objects.count() == 1
    assert Book.objects.get().pages == 99
    connection.connection.cursor().execute("UPDATE testapp_book SET pages = 98")
    assert Book.objects.get().pages == 98
    assert stats()["mismatches"] == mismatches + 1


def test_in_a_test_case(db, automatic):
    person = PersonFactory()
    assert is_cached(lambda: list(person.books.all()))
    BookFactory(author=person)
    assert not is_right(lambda: list(person.books.all()))


def test_a_hit_compiles_nothing(book, monkeypatch):
    names = ["get", "attribute", "related manager", "many to many", "prefetch", "count", "exists", "subquery"]
    names += ["select_related", "annotation", "aggregate", "count of a slice", "union", "inheritance"]
    for _ in range(2):
        expected = [outcome(lambda: CACHED[name](book)) for name in names]  # noqa: B023
    monkeypatch.setattr(SQLCompiler, "as_sql", None)
    assert [outcome(lambda: CACHED[name](book)) for name in names] == expected  # noqa: B023


def test_an_ordering_that_is_assigned_while_the_site_runs(book, monkeypatch):
    BookFactory(pages=9)
    assert is_cached(lambda: list(Book.objects.all()))
    monkeypatch.setattr(Book._meta, "ordering", ["-pages"])
    assert [each.pages for each in Book.objects.all()] == [9, 3]


@isolate_apps("tests.testapp")
def test_instances_given_for_a_key_of_several_columns_pin_nothing():
    class Square(models.Model):
        row, column = models.IntegerField(), models.IntegerField()

        class Meta:
            app_label = "testapp"

    class Piece(models.Model):
        row, column = models.IntegerField(), models.IntegerField()
        square = models.ForeignObject(Square, models.CASCADE, ["row", "column"], ["row", "column"])

        class Meta:
            app_label = "testapp"

    (lookup,) = Piece.objects.filter(square__in=[Square(pk=1, row=1, column=2)]).query.where.children
    found = pinned_by(lookup, connection)
    assert found is None or found.values == [(1, 2)]


def test_a_foreign_key_is_followed_without_a_queryset(on_redis, automatic, monkeypatch):
    book = BookFactory(author=PersonFactory(data={"a": [1]}))

    def author():
        return Book(author_id=book.author_id).author

    for age in (1, 2):
        Person.objects.filter(pk=book.author_id).update(age=age)
        assert is_cached(author)
        expected = from_database(author)
        with monkeypatch.context() as patch:
            patch.setattr(QuerySet, "filter", None)
            author().data["a"].append(2)
            assert outcome(author) == expected
    with transaction.atomic():
        Person.objects.filter(pk=book.author_id).update(age=3)
        assert author().age == 3
    book.author.delete()
    assert is_cached(author)


def test_a_read_that_must_reach_the_database_has_only_its_filter_compiled_again(book, monkeypatch):
    other = BookFactory(title="other")
    Book.objects.get_or_create(title=book.title)
    with monkeypatch.context() as patch, queries(1):
        patch.setattr(SQLCompiler, "as_sql", None)
        assert Book.objects.get_or_create(title="other") == (other, False)


def test_a_query_that_is_not_cached_sends_what_the_orm_would(book):
    def sent(pks, number, size):
        found = Book.objects.filter(pk__in=pks, pages__lt=number).annotate(n=Value(number % 2))[:size]
        with CaptureQueriesContext(connection) as captured:
            rows = wished(DECIDES, outcome, lambda: list(found))
        return rows, [each["sql"] for each in captured]

    cases = [([book.pk], 4, 1), ([book.pk], 2, 1), ([0], 4, 1), ([book.pk], 5, 1), ([book.pk], 4, 2)]
    for case in [*cases, ([0, book.pk], 4, 1), ([], 4, 1), ([book.pk], 2**70, 1)]:
        reset()
        sent(*cases[0])
        with bypass():
            expected = sent(*case)
        assert sent(*case) == expected


@pytest.mark.engine("postgresql")
def test_a_transaction_that_has_failed_gets_the_servers_error(book):
    Book.objects.count()
    with transaction.atomic():
        with queries(0):
            Book.objects.count()
        with pytest.raises(DatabaseError):
            connection.cursor().execute("SELECT 1 / 0")
        with pytest.raises(DatabaseError, match="transaction is aborted"):
            Book.objects.count()
        transaction.set_rollback(True)
