"""manage.py autocache, and the same operations from Python."""

import json

import pytest
from django.core.cache import cache

import autocache_refs
from autocache_refs import scope, stats
from autocache_refs.operations import warming
from autocache_refs.support.counters import ALIASES
from tests.operations.helpers import autocache, outside_django
from tests.support.caches import django_redis, with_second
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.queries import queries
from tests.support.servers import free_port
from tests.testapp.models import Book, Cell, Country, Person, Tag, Ticket

pytestmark = pytest.mark.usefixtures("each_store")


def test_warm_is_batched_and_reports():
    Person.objects.bulk_create(Person(pk=pk) for pk in range(1, 1201))
    with queries(5):
        output, error = autocache("warm", "testapp.Person")
    assert error is None and "] 1200/1200" in output and "testapp.Person: 1200 warmed, 0 failed" in output
    with queries(0):
        assert len(Person.cache.get_many(range(1, 1201))) == 1200


def test_warm_relations_and_every_model():
    book = BookFactory()
    book.tags.add(TagFactory())
    Cell.objects.create(sheet="a", position=1)
    output, error = autocache("warm", "--relations")
    assert error is None and "Total: 5 warmed, 0 failed" in output and "testapp.Sign: not cached" in output
    with queries(0):
        assert book.cache.tags[0].cache.books[0].cache.author.cache.books == [book]


def test_warm_keeps_to_its_rate(monkeypatch, clock):
    PersonFactory.create_batch(10)
    monkeypatch.setattr(warming.time, "sleep", clock.advance)
    assert autocache("warm", "testapp.Person", "--rate", "0.1")[1] is None
    assert 70 < clock.offset <= 100


@pytest.mark.parametrize(
    "rows",
    [
        lambda pks: pks,
        lambda pks: iter(pks),
        lambda pks: Person.objects.filter(pk__in=pks),
        lambda pks: Person.objects.all()[:2],
        lambda pks: Person.objects.filter(pk__in=pks).values_list("pk", flat=True),
        lambda pks: lambda: Person.objects.filter(pk__in=pks),
    ],
)
def test_warm_from_python(rows):
    *people, other = PersonFactory.create_batch(3)
    assert Person.cache.warm(rows([person.pk for person in people]), relations=["books"]) == (2, 0)
    with queries(1):
        assert [Person.cache.get(person.pk).cache.books for person in people] == [[], []]
        Person.cache.get(other.pk)


def test_warm_counts_failures(use_cache):
    pk = PersonFactory().pk
    assert Person.cache.warm([pk, "x", 10**9]) == (1, 2)
    with pytest.raises(TypeError, match=r"queryset of testapp\.Person"):
        Person.cache.warm(Book.objects.all())
    use_cache(with_second(django_redis(f"redis://127.0.0.1:{free_port()}")))
    output, error = autocache("warm", "testapp.Person")
    assert "0 warmed, 1 failed" in output and error
    assert "could not be reached" in autocache("invalidate", "--all")[1]
    assert "cache 'default'" in autocache("verify", "testapp.Person")[1]
    assert "cache 'default'" in autocache("stats")[1]


@pytest.mark.parametrize(
    ("target", "misses"),
    [
        ("testapp:Person:1", 1),
        ("testapp:Person:1:books", 1),
        ("testapp:person", 2),
        ("testapp", 3),
        ("--all", 3),
    ],
)
@pytest.mark.parametrize("command", [True, False])
def test_invalidate(target, misses, command):
    PersonFactory(pk=1), PersonFactory(pk=2), TagFactory(pk=1)
    cache.set("not-ours", 1)

    def read():
        return Person.cache.get(1), Person.cache.get(2), Tag.cache.get(1)

    with scope():
        read()
        if command:
            assert autocache("invalidate", target)[1] is None
        else:
            autocache_refs.invalidate_all() if target == "--all" else autocache_refs.invalidate(target)
        with queries(misses):
            read()
    assert cache.get("not-ours") == 1


def test_invalidate_takes_any_key_that_make_key_gives():
    rows = [
        Country.objects.create(code="a:b c,d"),
        Cell.objects.create(sheet="a,b", position=1),
        Ticket.objects.create(),
    ]
    for row in rows:
        controller = type(row).cache
        controller.get(row.pk)
        autocache_refs.invalidate(controller.make_key(row.pk))
        with queries(1):
            controller.get(row.pk)


def test_invalidating_a_row_by_hand_reaches_the_list_it_moved_to_and_its_absence():
    book, other = BookFactory(), PersonFactory()
    assert (other.cache.books, Book.cache.get_many([900])) == ([], {})
    outside_django(f"UPDATE testapp_book SET author_id = {other.pk}, id = 900")
    Book.cache.invalidate(900)
    assert (book.author.cache.books, other.cache.books) == ([], [Book.cache.get(900)])


@pytest.mark.parametrize("each_store", ["django-redis"], indirect=True)
def test_invalidate_never_scans_or_flushes(redis_server):
    Person.cache.warm([person.pk for person in PersonFactory.create_batch(50)])
    redis_server.client.config_resetstat()
    autocache("invalidate", "testapp:Person")
    calls = {name: each["calls"] for name, each in redis_server.client.info("commandstats").items()}
    assert sum(calls.values()) < 40 and not [
        name for name in calls if name[8:] in ("scan", "keys", "flushdb")
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["invalidate"], "either a target"),
        (["invalidate", "testapp", "--all"], "either a target"),
        (["invalidate", "nowhere"], "No installed app"),
        (["invalidate", "testapp:Nothing"], "doesn't have a 'Nothing' model"),
        (["invalidate", "testapp:Unrelated"], "Nothing is cached"),
        (["invalidate", "testapp:Person:x"], "'x' is not a primary key of testapp.Person"),
        (["warm", "testapp.Unrelated"], "is not a model with a controller"),
        (["warm", "--rate", "0"], "more than zero"),
    ],
)
def test_bad_arguments(arguments, message):
    assert message in autocache(*arguments)[1]


@pytest.mark.databases
@pytest.mark.parametrize(
    ("sql", "key"),
    [
        ("UPDATE testapp_person SET age = 1 WHERE id = 1", "Person:1"),
        ("UPDATE testapp_person SET age = 1 WHERE id = 3", "Person:email=c@example.org"),
        ("DELETE FROM testapp_person WHERE id = 2", "Person:2"),
        ("UPDATE testapp_book SET title = 'Outside'", "Person:1:books"),
        ("INSERT INTO testapp_person (id, name, age, data) VALUES (9, '', 0, '{}')", "Person:9"),
    ],
)
def test_verify(sql, key):
    BookFactory(author=PersonFactory(pk=1)), PersonFactory(pk=2), PersonFactory(pk=3, email="c@example.org")

    def read(get_many, get, books):
        people = [*get_many([1, 2, 9]).values(), get(email="c@example.org")]
        return sorted((each.pk, each.age) for each in people), [each.title for each in books(Person(pk=1))]

    def cached():
        return read(Person.cache.get_many, Person.cache.get, lambda person: person.cache.books)

    before = cached()
    assert autocache("verify", "testapp.Person") == ("5 entries checked, 0 differ.\n", None)
    outside_django(sql)
    output, error = autocache("verify", "testapp.Person")
    assert f":1:testapp:{key}" in output and "1 differ" in output and "--fix" in error
    assert cached() == before
    assert "now invalidated" in autocache("verify", "testapp.Person", "--fix")[1]
    assert cached() == read(Person.objects.in_bulk, Person.objects.get, lambda person: person.books.all())
    assert autocache("verify", "testapp.Person")[1] is None


@pytest.mark.parametrize("each_store", ["django-redis"], indirect=True)
def test_on_redis_verify_finds_entries_of_rows_and_values_that_are_gone():
    Country.objects.create(code="a b", number=1)
    Country.cache.get("a b"), Country.cache.get(number=1)
    outside_django("DELETE FROM testapp_country")
    assert "2 differ" in autocache("verify", "testapp.Country")[0]


def test_stats_counts_each_kind_of_event(each_store):
    person, before = PersonFactory(), stats()
    for _ in range(4):
        Person.cache.get(person.pk)
    person.save()
    after = stats()
    change = {
        name: after[name] - before[name]
        for name in after
        if name not in ("namespaces", "cache_hit_ratio", *ALIASES) and not name.startswith("backend_")
    }
    sizes = [change.pop(name) for name in ("stored_bytes", "deleted_bytes", "loaded_bytes")]
    tier = (
        {"local_hits": 3, "promotions": 1, "load_calls": 1}
        if each_store != "locmem"
        else {"shared_hits": 3, "load_calls": 4}
    )
    expected = {
        "cache_hits": 3,
        "cache_misses": 1,
        "database_loads": 1,
        "store_calls": 1,
        "delete_calls": 1,
        **tier,
    }
    assert {name: amount for name, amount in change.items() if amount} == expected
    assert sizes[0] > 100 and sizes[1] > 0 and sizes[2] == sizes[0] * change["shared_hits"]
    mine = after["namespaces"]["testapp.Person"]
    assert mine["cache_hit_ratio"] == mine["cache_hits"] / (mine["cache_hits"] + mine["cache_misses"])


@pytest.mark.parametrize("each_store", ["django-redis", "file"], indirect=True)
def test_stats_shows_totals_across_processes(spawn):
    def hits():
        return (
            json.loads(autocache("stats", "--json")[0])["namespaces"]
            .get("testapp.Person", {})
            .get("cache_hits", 0)
        )

    person = PersonFactory()
    Person.cache.get(person.pk)
    before = hits()
    for process in spawn(2):
        process(f"[Person.cache.get({person.pk}).pk for _ in range(10)]")
        process.exit()
    assert hits() == before + 20
    assert "testapp.Person" in autocache("stats")[0]
