import asyncio
import dataclasses
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from datetime import timedelta
from decimal import Decimal
from queue import Queue, SimpleQueue

import pytest
from asgiref.sync import async_to_sync
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import AnonymousUser
from django.core.cache import cache, caches
from django.core.exceptions import ImproperlyConfigured
from django.core.paginator import Paginator
from django.db import DatabaseError, connection, connections, transaction
from django.db.models import Prefetch
from django.db.models.functions import Now
from django.http import HttpRequest, QueryDict
from django.test import TestCase
from django.utils import timezone, translation
from django.utils.safestring import mark_safe
from django.utils.translation import gettext_lazy

from autocache_refs import Mode, bypass, cached, invalidate_all, scope, stats
from autocache_refs.rendering import reports
from autocache_refs.store.stores import store_for
from tests.support.caches import django_redis, with_second
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.queries import at_query, queries
from tests.support.servers import wait_for
from tests.support.tenants import as_tenant
from tests.testapp import models
from tests.testapp.models import Book, Person, Tag, tenant


def counting(function, **options):
    """A cached function, and the list of its real calls."""
    calls = []

    @cached(**options)
    def call(*args, **kwargs):
        calls.append(args)
        return function(*args, **kwargs)

    return call, calls


def last_reason():
    return reports.recent()[0]["reason"]


@cached
def name_of(pk):
    return Person.objects.get(pk=pk).name


def test_it_follows_rows_lists_and_plain_queries(any_cache):
    book, other = BookFactory(title="A"), PersonFactory()
    tag = TagFactory(name="old")  # whose stamps are in another cache

    def describe(pk):
        author = Person.cache.get(pk)
        return author.name, [each.title for each in author.cache.books], Tag.cache.get(tag.pk).name

    describe_cached, calls = counting(describe)
    pk = book.author_id
    for change in (
        lambda: None,
        lambda: Person.objects.filter(pk=pk).update(name="Renamed"),
        lambda: BookFactory(author_id=pk),
        lambda: Tag.objects.filter(pk=tag.pk).update(name="new"),
        book.delete,
    ):
        change()
        calls.clear()
        assert describe_cached(pk) == describe_cached(pk) == describe(pk)
        assert len(calls) == 1
    other.save()
    with queries(0):
        describe_cached(pk)
    assert len(calls) == 1

    assert name_of(other.pk) == other.name
    with queries(0):
        name_of(other.pk)
    Person.objects.update(name="Everyone")
    assert name_of(other.pk) == "Everyone"


def test_an_inner_hit_passes_on_what_it_depends_on(each_store):
    person, tag = PersonFactory(name="A"), TagFactory(name="a")
    inner, _ = counting(
        lambda: (Person.cache.get(person.pk).name, Tag.cache.get(tag.pk).name, cache.get("k"))
    )
    outer, calls = counting(lambda: inner())
    for change, expected in (
        (lambda: None, ("A", "a", None)),
        (lambda: Person.objects.update(name="B"), ("B", "a", None)),
        (lambda: Tag.objects.update(name="b"), ("B", "b", None)),
        (lambda: cache.set("k", 1), ("B", "b", 1)),
    ):
        change()
        with scope():
            inner()
            assert outer() == outer() == expected
    assert len(calls) == 4


def test_an_outer_entry_ends_with_an_inner_one(each_store, clock):
    inner, calls = counting(lambda: 1, timeout=10)
    outer, _ = counting(lambda: inner())
    outer(), outer()
    clock.advance(11)
    outer()
    assert len(calls) == 2


def test_the_databases_clock_is_no_obstacle(each_store):
    seen, calls = counting(lambda: Person.objects.filter(last_seen__lte=Now()).count())
    assert (seen(), seen(), len(calls)) == (0, 0, 1)
    PersonFactory(last_seen=timezone.now() - timedelta(days=1))
    assert seen() == 1


@pytest.mark.parametrize("read", [lambda: Person.objects.count(), lambda: Person.cache.get_many([1])])
def test_an_apology_for_a_failed_query_is_not_stored(each_store, read):
    def or_sorry():
        try:
            return read()
        except DatabaseError:
            return "sorry"

    def fail(execute, sql, *more):
        return execute(sql.replace("FROM", "FROM nowhere,"), *more)

    call, _ = counting(or_sorry)
    with connection.execute_wrapper(fail):
        assert call() == "sorry"
    assert call() != "sorry"


def test_a_version_is_a_dependency(each_store):
    PersonFactory()
    version, calls = counting(Person.cache.version)
    assert version() == version() == Person.cache.version()
    PersonFactory()
    assert version() == Person.cache.version()
    assert len(calls) == 2


def test_another_process_invalidates_it(on_redis, spawn):
    person, child = PersonFactory(name="A"), spawn()
    child("from tests.rendering.test_functions import name_of")
    assert name_of(person.pk) == name_of(person.pk) == child(f"name_of({person.pk})") == "A"
    child("Person.objects.update(name='B')")
    assert name_of(person.pk) == "B"


def test_a_write_during_the_call_spoils_it(each_store, elsewhere):
    person = PersonFactory(name="A")
    # In a context of its own, or the function would be seen to use a thread.
    with at_query(1, lambda: Context().run(elsewhere, rename)):
        assert name_of(person.pk) == "A"
    assert name_of(person.pk) == "B"


def rename():
    Person.objects.update(name="B")


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (lambda: Person.objects.update(age=1), "wrote to a database"),
        (lambda: Person.cache.write_back(1, age=1), "wrote to a database"),
        (lambda: cache.set("count", 1), "wrote to Django's cache"),
        (lambda: cache.get_or_set("fleeting", 1, 0), "wrote to Django's"),
        (lambda: list(models.ContentType.objects.raw("SELECT * FROM django_content_type")), "more than its"),
        (lambda: list(Person.objects.order_by("?")), "more than its tables"),
        (lambda: LogEntry.objects.count(), "not watched"),
        (lambda: (each for each in "lazy"), "cannot be pickled"),
        (lambda: b"x" * 2_000_000, "too large"),
        (lambda: bypass()(Person.objects.count)(), "bypass"),
    ],
)
def test_what_is_not_stored(each_store, function, why):
    call, calls = counting(function)
    call(), call()
    assert len(calls) == 2
    assert why in last_reason()


def test_work_in_another_thread_is_not_stored(each_store):
    jobs, results = Queue(), Queue()
    worker = threading.Thread(target=lambda: [results.put(job()) for job in iter(jobs.get, None)])
    worker.start()

    def in_new_thread():
        thread = threading.Thread(target=int)
        thread.start()
        thread.join()

    async def in_executor():
        await asyncio.get_running_loop().run_in_executor(None, int)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        for hand_over in (
            in_new_thread,
            lambda: pool.submit(int).result(),
            lambda: (jobs.put(int), results.get()),
            async_to_sync(in_executor),
        ):
            call, calls = counting(hand_over)
            call(), call()
            assert len(calls) == 2
            assert "another thread" in last_reason()
    jobs.put(None)
    worker.join()


@pytest.mark.parametrize("late", [False, True], ids=["at once", "when it is done"])
@pytest.mark.parametrize(
    "work", [Person.objects.count, lambda: Person.cache.get_many([1]), lambda: cache.get("a"), int]
)
def test_waiting_for_a_thread_matters_if_it_read_something(on_redis, work, late):
    jobs, done = SimpleQueue(), threading.Event()
    work()

    def serve():
        for job in iter(jobs.get, None):
            job()
            done.set()
        connections.close_all()

    def hand_over():
        done.clear()
        jobs.put(work)
        Person.cache.get_many([2])  # its own reads are seen, and are no obstacle
        if late:
            wait_for(done.is_set)
        done.wait(5)

    worker = threading.Thread(target=serve)
    worker.start()
    call, calls = counting(hand_over)
    call(), call()
    jobs.put(None)
    worker.join()
    assert len(calls) == (1 if work is int else 2)


def test_values_in_djangos_cache(any_cache):
    read, calls = counting(lambda: (cache.get("a", "none"), caches["second"].get_many(["b"]), "c" in cache))
    assert read() == read() == ("none", {}, False)
    cache.set("a", {"x": 1})
    assert read() == read() == ({"x": 1}, {}, False)
    caches["second"].set("b", 2)
    assert read()[1] == {"b": 2}
    cache.set("c", 3)
    assert read()[2]
    cache.set("c", 3)
    read()
    assert len(calls) == 4


def test_processes_share_it_and_compare_values_alike(on_redis, spawn):
    cache.set_many({"words": set("abcdefgh"), "person": PersonFactory()})
    children = [spawn(PYTHONHASHSEED=seed) for seed in "12"]
    for child in children:
        child("from tests.rendering.test_functions import chance")
    assert children[0]("chance()") == children[1]("chance()")


@cached
def chance():
    cache.get_many(["words", "person"])
    return os.urandom(8).hex()


@dataclasses.dataclass
class Point:
    x: int


def test_arguments_that_differ_get_their_own_entries(each_store):
    book = BookFactory()
    edited, annotated, with_author = (Book.objects.get() for _ in range(3))
    edited.title, annotated.rank = "Unsaved", 1
    with_author.author.name = "Unsaved"
    values = [
        1,
        True,
        1.0,
        "1",
        b"1",
        Decimal(1),
        Decimal("1.0"),
        None,
        (1,),
        [1],
        {1},
        {1: 1},
        Point(1),
        Point(2),
    ]
    values += [Book.objects.get(), edited, annotated, with_author, Book, Person]
    values += [
        Book.objects.filter(pk=1),
        Book.objects.filter(pk=2),
        Book.objects.values("pk"),
        book.author.books,
    ]
    values += [Book.objects.values_list("pk"), Book.objects.values_list("pk", flat=True), Book.objects.none()]
    values += [
        mark_safe("1"),
        mark_safe("2"),
        gettext_lazy("Yes"),
        QueryDict("a=1"),
        QueryDict("a=1&a=2"),
        Mode.OFF,
    ]
    values += [timezone.now(), Paginator([1, 2], 1).page(1), Paginator([1, 2], 1).page(2), AnonymousUser()]
    values += [
        Person.objects.prefetch_related(Prefetch("books", Book.objects.filter(pk=pk))) for pk in (1, 2)
    ]
    call, calls = counting(lambda value: len(calls))
    first = [call(value) for value in values]
    assert first == [call(value) for value in values] == list(range(1, len(values) + 1))
    assert call(Book.objects.get()) == first[14]


def test_an_evaluated_queryset_counts_by_its_rows(each_store):
    PersonFactory(name="A")
    names, _ = counting(lambda people: [each.name for each in people])
    early = Person.objects.all()
    list(early)
    rename()
    assert names(early) == ["A"]
    assert names(Person.objects.all()) == ["B"]


@pytest.mark.parametrize("value", [object(), lambda: 1, HttpRequest(), [threading.Lock()], iter([1]), Queue])
def test_an_argument_with_no_identity(each_store, value):
    call, _ = counting(lambda value: 1)
    with pytest.raises(TypeError, match="no stable identity"):
        call(value() if value is Queue else value)


def test_methods_and_closures(each_store):
    class Greeter:
        def __init__(self, word):
            self.word = word

        @cached
        def greet(self, name):
            return f"{self.word} {name}"

        @classmethod
        @cached
        def kind(cls):
            return cls.__name__

    class Child(Greeter):
        pass

    def adder(amount):
        return cached(lambda: amount)

    assert [Greeter(word).greet("you") for word in ("hi", "bye", "hi")] == ["hi you", "bye you", "hi you"]
    assert (Greeter.kind(), Child.kind()) == ("Greeter", "Child")
    assert [adder(amount)() for amount in (1, 2)] == [1, 2]


def test_a_variable_that_is_assigned_after_the_function_is_defined(each_store):
    def view(visitor):
        @cached
        def greeting(depth):
            return greeting(depth - 1) if depth else name

        name = visitor
        return greeting(2)

    assert [view(each) for each in "abab"] == list("abab")


def test_a_greenlet_is_another_thread(on_redis, spawn):
    child = spawn(TEST_GEVENT="1")
    child("import gevent; call = cached(lambda: gevent.spawn(os.urandom, 8).get().hex())")
    assert child("call() != call()")


def test_each_caller_gets_a_copy_and_querysets_are_evaluated(each_store):
    PersonFactory(name="A")
    people, _ = counting(lambda: {"people": Person.objects.all()})
    people()["people"][0].name = "Spoilt"
    people().clear()
    with queries(0):
        assert people()["people"][0].name == "A"
    rename()
    assert people()["people"][0].name == "B"


def test_changing_an_argument_is_never_skipped(each_store):
    append, _ = counting(lambda items: items.append(1))
    for items in ([], []):
        append(items)
        assert items == [1]


def test_language_time_zone_and_vary(each_store, configure):
    configure(VARY=tenant.get)
    where, calls = counting(
        lambda: (translation.get_language(), timezone.get_current_timezone_name(), tenant.get())
    )
    for _ in range(2):
        assert where() == ("en-us", "Europe/Oslo", "a")
        with translation.override("fr"):
            assert where()[0] == "fr"
        with timezone.override("Asia/Tokyo"):
            assert where()[1] == "Asia/Tokyo"
        with as_tenant("b"):
            assert where()[2] == "b"
    assert len(calls) == 4


def test_a_tenant_that_only_a_manager_sees(each_store):
    shelf = models.Shelf.objects.create()
    for name in "ab":
        models.Folder.objects.create(owner=name, shelf=shelf)
    texts, calls = counting(lambda: [each.owner for each in models.Folder.objects.all()])
    for name in "abab":
        with as_tenant(name):
            assert texts() == [name]
    assert len(calls) == 2


def test_a_manager_that_has_nothing_without_a_tenant(each_store, monkeypatch):
    models.Folder.objects.create(owner="a", shelf=models.Shelf.objects.create())
    manager = type(models.Folder.objects)
    filtered = manager.get_queryset
    monkeypatch.setattr(
        manager, "get_queryset", lambda self: filtered(self) if tenant.get() else filtered(self).none()
    )
    inner, _ = counting(lambda: models.Folder.objects.count())
    outer, calls = counting(lambda: inner())
    for name, expected in [(None, 0), ("a", 1)] * 2:
        with as_tenant(name):
            assert inner() == outer() == expected
    assert len(calls) == 2


class TenantRouter:
    def db_for_read(self, model, **hints):
        return {"a": "default", "b": "other"}[tenant.get()]

    db_for_write = db_for_read


def test_a_tenant_that_a_router_chooses(each_store, settings):
    settings.DATABASE_ROUTERS = [TenantRouter()]
    for name in "ab":
        with as_tenant(name):
            Person.objects.create(pk=1, name=name)
    for name in "abab":
        with as_tenant(name):
            assert name_of(1) == name
    with as_tenant("b"), queries(0, "other"):
        name_of(1)


def test_a_tenant_in_the_cache_key(use_cache, redis_server):
    use_cache(
        with_second({**django_redis(redis_server.url), "KEY_FUNCTION": "tests.support.tenants.key_function"})
    )
    cache.clear()
    read, calls = counting(lambda: cache.get("k"))
    for name in "abab":
        with as_tenant(name):
            cache.set("k", name)
            assert read() == name
    assert len(calls) == 2


@pytest.mark.engine("postgresql")
def test_a_tenant_in_the_search_path(each_store):
    Person.objects.create(pk=1, name="public")
    with connection.cursor() as cursor:
        cursor.execute("CREATE SCHEMA rendering")
        cursor.execute("CREATE TABLE rendering.testapp_person AS SELECT * FROM testapp_person")
        cursor.execute("UPDATE rendering.testapp_person SET name = 'rendering'")
        try:
            for schema in ("public", "rendering") * 2:
                cursor.execute(f"SET search_path TO {schema}, public")
                assert name_of(1) == schema
        finally:
            cursor.execute("DROP SCHEMA rendering CASCADE")
    connections.close_all()


def test_a_transaction_sees_its_own_writes_and_shares_none(each_store, elsewhere):
    person = PersonFactory(name="A")
    name_of(person.pk)
    with transaction.atomic():
        rename()
        assert name_of(person.pk) == name_of(person.pk) == "B"
        assert elsewhere(lambda: name_of(person.pk)) == "A"
        transaction.set_rollback(True)
    assert name_of(person.pk) == "A"


def test_many_rows_fall_back_to_the_table(each_store, monkeypatch):
    monkeypatch.setattr(store_for("default"), "max_members", 5)
    pks = [PersonFactory().pk for _ in range(8)]
    names, calls = counting(lambda: [Person.cache.get(pk).name for pk in pks])
    names(), names()
    assert reports.recent()[0]["depends"] == ["testapp_person: every write"]
    Person.objects.filter(pk=pks[3]).update(name="B")
    assert names()[3] == "B"
    assert len(calls) == 2


def test_coroutines(each_store):
    person, calls, both_started = PersonFactory(name="A"), [], asyncio.Barrier(2)

    @cached
    async def name(pk, meet=False):
        calls.append(pk)
        if meet:
            await asyncio.wait_for(both_started.wait(), 5)
        return (await Person.objects.filter(pk__gte=pk).afirst()).name

    async def together(*coroutines):
        return await asyncio.gather(*coroutines)

    assert async_to_sync(together)(*(name(person.pk) for _ in range(5))) == ["A"] * 5
    assert len(calls) == 1
    rename()
    assert async_to_sync(name)(person.pk) == "B"
    assert async_to_sync(together)(name(0, True), name(-1, True)) == ["B", "B"]


def test_switches(each_store, configure):
    call, calls = counting(lambda: 1)
    call()
    with bypass():
        call()
    call()
    assert len(calls) == 2
    invalidate_all()
    call(), call()
    assert len(calls) == 3
    configure(ENABLED=False)
    call()
    assert len(calls) == 4


def test_mirror_mode_reports_a_difference(each_store):
    state = [1]
    call, calls = counting(lambda: state[0], mode="mirror")
    before = stats()["mismatches"]
    call(), call()
    assert stats()["mismatches"] == before
    state[0] = 2
    assert call() == 2
    assert (len(calls), stats()["mismatches"]) == (3, before + 1)


def test_a_dead_redis(own_redis):
    person = PersonFactory(name="A")
    name_of(person.pk)
    own_redis.kill()
    rename()
    assert name_of(person.pk) == "B"


def test_misuse(each_store):
    with pytest.raises(TypeError, match="options by name"):
        cached(60)
    with pytest.raises(TypeError, match="generator"):
        cached(lambda: (yield))
    with pytest.raises(ImproperlyConfigured, match="timeout"):
        cached(timeout="soon")
    with pytest.raises(ImproperlyConfigured, match="not in CACHES"):
        cached(backend="nowhere")(lambda: 1)()


class InATestCase(TestCase):
    def check(self, name):
        Person.objects.create(pk=1, name=name)
        assert name_of(1) == name
        with self.assertNumQueries(0):
            assert name_of(1) == name
        rename()
        assert name_of(1) == "B"

    def test_one(self):
        self.check("one")

    def test_another(self):
        self.check("another")
