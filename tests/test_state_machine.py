"""Random writes, savepoints, rollbacks and evictions, with every cached read compared to the ORM's."""

import contextlib
from random import Random

import pytest
from django.core.cache import cache, caches
from django.db import IntegrityError, connection, transaction
from django.db.models import F
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from autocache_refs import scope
from autocache_refs.store.eviction import POLICIES
from tests.conftest import empty_tables
from tests.support.oracle import outcome, plain
from tests.testapp import models as m
from tests.testapp.models import Book, Person

pks = st.integers(1, 3)
RELATIONS = {
    Person: ["books", "edited", "friends", "followers", "clubs", "profile", "notes"],
    Book: ["tags"],
    m.Tag: ["books"],
    m.Club: ["members"],
}
ROWS = [Person, m.Elder, m.Employee, Book, m.Tag, m.Note]


def email(number):
    return f"{number}@example.org"


def raw(sql, *params):
    with connection.cursor() as cursor:
        cursor.execute(sql, params)


def upsert(model, rows, fields):
    target = {"unique_fields": ["id"]} if connection.features.supports_update_conflicts_with_target else {}
    model.objects.bulk_create(rows, update_conflicts=True, update_fields=fields, **target)


def person(pk):
    return Person.objects.get(pk=pk)


def book(pk):
    return Book.objects.get(pk=pk)


# Each takes two pks and a value never used before. `person()` and `book()` keep foreign keys valid.
WRITES = {
    "save person": lambda a, b, n: Person(pk=a, age=n, email=email(b), data={"n": [n]}).save(),
    "save proxy": lambda a, b, n: m.Elder(pk=a, age=n).save(),
    "save employee": lambda a, b, n: m.Employee(pk=a, age=n, salary=n).save(),
    "update employees": lambda a, b, n: m.Employee.objects.filter(pk=a).update(age=n, salary=n),
    "save book": lambda a, b, n: Book(pk=a, title=str(n % 7), author=person(b), editor=person(b)).save(),
    "save tag": lambda a, b, n: m.Tag(pk=a, name=str(n % 7)).save(),
    "save note": lambda a, b, n: m.Note(pk=a, person=person(b), deleted=n % 2).save(),
    "save profile": lambda a, b, n: m.Profile(pk=a, person=person(b), bio=str(n)).save(),
    "update by pk": lambda a, b, n: Person.objects.filter(pk__in=[a, b]).update(age=F("age") + 1),
    "update by filter": lambda a, b, n: Book.objects.filter(author=a).update(author=person(b), pages=n),
    "update by join": lambda a, b, n: Book.objects.filter(tags=a).update(pages=n),
    "bulk update": lambda a, b, n: Book.objects.bulk_update([Book(pk=a, author=person(b))], ["author"]),
    "bulk create": lambda a, b, n: Book.objects.bulk_create([Book(pk=a, author=person(b))]),
    "upsert": lambda a, b, n: upsert(Book, [Book(pk=a, pages=n, author=person(b))], ["pages", "author"]),
    "add child": lambda a, b, n: person(a).books.add(book(b)),
    "clear children": lambda a, b, n: person(a).edited.clear(),
    "add link": lambda a, b, n: book(a).tags.add(m.Tag.objects.get(pk=b)),
    "remove link": lambda a, b, n: book(a).tags.remove(b),
    "clear links": lambda a, b, n: m.Tag(pk=a).books.clear(),
    "befriend": lambda a, b, n: person(a).friends.set([person(b)]),
    "follow": lambda a, b, n: person(a).follows.set([person(b)]),
    "join": lambda a, b, n: m.Membership(pk=a, club_id=1, person=person(b)).save(),
    "leave": lambda a, b, n: m.Membership.objects.filter(person=a).delete(),
    "delete person": lambda a, b, n: person(a).delete(),
    "delete books": lambda a, b, n: Book.objects.filter(pk=a).delete(),
    "delete tag": lambda a, b, n: m.Tag.objects.filter(pk=a).delete(),
    "raw update": lambda a, b, n: raw("/* raw */ UPDATE testapp_person SET age = %s WHERE id = %s", n, a),
    "raw delete": lambda a, b, n: raw("DELETE FROM testapp_book_tags WHERE book_id = %s", a),
    "invalidate": lambda a, b, n: Person.cache.invalidate(a),
}


def reads(pk):
    """Pairs of a cached read and the ORM's."""
    for model in ROWS:
        yield lambda model=model: model.cache.get(pk), lambda model=model: model._default_manager.get(pk=pk)
    for model, names in RELATIONS.items():
        for name in names:
            yield (
                lambda model=model, name=name: getattr(model(pk=pk).cache, name),
                lambda model=model, name=name: plain(model(pk=pk), name),
            )
    yield lambda: Person.cache.get(email=email(pk)), lambda: Person.objects.get(email=email(pk))
    yield lambda: Book.cache.get_many([pk, 2, 3]), lambda: Book.objects.in_bulk([pk, 2, 3])
    yield lambda: Book(author_id=pk).cache.author, lambda: Book(author_id=pk).author


def prefetched(people):
    return [[(each, list(each.tags.all())) for each in one.books.all()] for one in people]


def machine(evict, elsewhere, clock):
    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.blocks, self.counter = [], 0
            self.request = contextlib.ExitStack()
            for alias in ("default", "second"):
                caches[alias].clear()

        @initialize()
        def populate(self):
            m.Club.objects.create(pk=1)
            for name in ("save person", "save book", "save tag", "save note", "add link", "join", "befriend"):
                for pk in (1, 2):
                    WRITES[name](pk, pk, 0)
            self.compare((1, 2))

        def compare(self, which):
            for pk in which:
                for cached, orm in reads(pk):
                    found, expected = outcome(cached), outcome(orm)
                    assert found == expected

        def attempt(self, name, a, b):
            self.counter += 1
            # Inside a transaction a failure needs a savepoint. Outside, the write commits by itself.
            guard = transaction.atomic() if self.blocks else contextlib.nullcontext()
            missing = (Person.DoesNotExist, Book.DoesNotExist, m.Tag.DoesNotExist)
            with contextlib.suppress(IntegrityError, *missing), guard:
                WRITES[name](a, b, self.counter)

        @rule(name=st.sampled_from(sorted(WRITES)), a=pks, b=pks)
        def write_and_compare(self, name, a, b):
            self.attempt(name, a, b)
            self.compare({a, b})

        @rule(writes=st.lists(st.tuples(st.sampled_from(sorted(WRITES)), pks, pks), min_size=1, max_size=3))
        def write(self, writes):
            for write in writes:
                self.attempt(*write)

        @rule(name=st.sampled_from(sorted(WRITES)), a=pks, b=pks)
        def write_compare_and_roll_back(self, name, a, b):
            self.begin()
            self.write_and_compare(name, a, b)
            self.end(commit=False, pk=a)

        @rule(pk=pks)
        def read_on_another_connection(self, pk):
            elsewhere(lambda: self.compare([pk]))

        @rule()
        def prefetch(self):
            found = Person.cache.prefetch(Person.objects.all(), "books__tags")
            assert outcome(lambda: prefetched(found)) == outcome(lambda: prefetched(Person.objects.all()))

        @precondition(lambda self: len(self.blocks) < 3)
        @rule()
        def begin(self):
            self.blocks.append(transaction.atomic())
            self.blocks[-1].__enter__()

        @precondition(lambda self: self.blocks)
        @rule(commit=st.booleans(), pk=pks)
        def end(self, commit, pk):
            transaction.set_rollback(not commit)
            self.blocks.pop().__exit__(None, None, None)
            self.compare([pk])

        @rule(seed=st.integers(0, 1000), share=st.sampled_from([0.05, 0.3, 1]))
        def evict_keys(self, seed, share):
            random = Random(seed)
            evict(lambda keys: [key for key in sorted(keys) if random.random() < share])

        @rule(inside=st.booleans(), seconds=st.sampled_from([0, 0, 7, 70]))
        def next_request(self, inside, seconds):
            self.request.close()
            clock.advance(seconds)
            if inside:
                self.request.enter_context(scope())

        def teardown(self):
            try:
                while self.blocks:
                    self.blocks.pop().__exit__(None, None, None)
                self.compare((1, 2, 3))
            finally:
                self.request.close()
                empty_tables(connection)

    return Machine


@pytest.fixture
def run(request, each_store, elsewhere, clock):
    def evict(choose):
        if each_store == "locmem":
            for key in choose(list(cache._cache)):
                cache._delete(key)
        else:
            client = request.getfixturevalue("redis_server").client
            for key in choose(client.keys()):
                client.delete(key)

    def run(examples, steps):
        options = settings(
            max_examples=examples,
            stateful_step_count=steps,
            derandomize=True,
            deadline=None,
            database=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        run_state_machine_as_test(machine(evict, elsewhere, clock), settings=options)

    return run


@pytest.mark.databases
def test_the_cache_always_agrees_with_the_orm(run):
    run(examples=12 if connection.vendor == "sqlite" else 6, steps=40)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "writethrough"},
        {"mode": "mirror"},
        {"mode": "off"},
        {"soft_timeout": 5, "timeout": 60},
        {"timeout": None, "max_age": 5, "promotion": "on_second_access"},
        {"promotion": "never"},
    ],
    ids=str,
)
def test_under_each_option(run, configure, options):
    configure(MODELS={"testapp.*": options})
    run(examples=3, steps=30)


@pytest.mark.parametrize("each_store", ["django-redis"], indirect=True)
@pytest.mark.parametrize("eviction", POLICIES)
def test_under_each_eviction_policy(run, configure, eviction):
    configure(MODELS={"testapp.*": {"eviction": eviction, "size": 12_000}}, JOURNAL_LENGTH=1)
    run(examples=2, steps=25)
