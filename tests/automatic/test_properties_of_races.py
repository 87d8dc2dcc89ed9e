"""Another process's write, step by step, at every point of a fill that takes stamps late."""

import threading
from itertools import combinations_with_replacement
from random import Random

import pytest
from django.db import connection
from django.db.models import Max

from autocache_refs.reading.queries import structures
from autocache_refs.store.base import in_waves
from autocache_refs.store.stores import store_for
from autocache_refs.writing.delivery import Delivery
from tests.automatic.helpers import from_database, is_cached, is_right
from tests.automatic.random_queries import SEEDS
from tests.support.oracle import outcome
from tests.testapp.models import Book, Membership, Person, Profile, Publisher

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("each_store", "automatic")]

HOLDER = "1" * 16


def update(model, pk, **values):
    """A write and its undoing, from a pair of values."""
    ((name, pair),) = values.items()
    return [lambda value=value: model.objects.filter(pk=pk).update(**{name: value}) for value in pair]


def insert(model, **values):
    return [lambda: model.objects.create(pk=9, **values), lambda: model.objects.filter(pk=9).delete()]


theirs = Book.objects.filter(author=1)
RACES = {
    "a member is edited": (lambda: list(theirs.all()), update(Book, 1, pages=(7, 1))),
    "a member leaves": (lambda: list(theirs.all()), update(Book, 1, author=(2, 1))),
    "a member leaves a count": (theirs.count, update(Book, 1, author=(2, 1))),
    "a row joins a count": (theirs.count, update(Book, 3, author=(1, 2))),
    "a member comes to match": (lambda: list(theirs.filter(pages=7)), update(Book, 1, pages=(7, 1))),
    "the top of a slice leaves": (theirs.order_by("-pages").first, update(Book, 2, author=(2, 1))),
    "the largest leaves": (lambda: theirs.aggregate(Max("pages")), update(Book, 2, author=(2, 1))),
    "a row that is joined to": (
        lambda: list(theirs.select_related("publisher")),
        update(Publisher, 1, name=("new", "")),
    ),
    "a row that is filtered by": (
        lambda: Book.objects.filter(pk=1, publisher__name="new").first(),
        update(Publisher, 1, name=("new", "")),
    ),
    "a unique value is given up": (
        lambda: Person.objects.filter(email="a").first(),
        update(Person, 1, email=("z", "a")),
    ),
    "a unique value is taken": (Person.objects.filter(email="z").exists, update(Person, 1, email=("z", "a"))),
    "a reverse one-to-one appears": (
        lambda: list(Person.objects.filter(pk=1).values_list("profile__bio")),
        insert(Profile, person_id=1),
    ),
    "a link goes": (
        lambda: list(Person.objects.filter(clubs=1)),
        insert(Membership, person_id=1, club_id=1)[::-1],
    ),
}
# What the writer does, and what is evicted meanwhile. Where a write is not atomic, write stamps go first.
WRITERS = [
    ["hold", "commit", "release"],
    ["commit", "release"],  # a follower's, or one whose hold failed
    ["commit", "release first", "release rest"],
    ["hold", "evict", "commit", "release"],
    ["hold", "evict first", "commit", "release"],
    ["hold first", "hold rest", "commit", "release"],
]


class Stage:
    def __init__(self, monkeypatch, elsewhere, redis):
        self.store, self.elsewhere, self.redis = store_for("default"), elsewhere, redis
        self.due, self.point, self.muted, self.stamps = None, 0, False, set()
        self.reader = threading.current_thread()
        for name in ("fetch", "fetch_for_fill", "take", "take_then_fetch", "put"):
            monkeypatch.setattr(self.store, name, self.stopping(getattr(self.store, name)))
        for name in ("hold", "release"):
            monkeypatch.setattr(Delivery, name, self.unless_muted(getattr(Delivery, name)))

    def stopping(self, method):
        def call(*args):
            if self.due is not None and threading.current_thread() is self.reader:
                self.point += 1
                while self.due and self.due[0][0] < self.point:
                    self.step(self.due.pop(0)[1])
            return method(*args)

        return call

    def unless_muted(self, method):
        def call(delivery, **options):
            if self.muted:
                return True
            result = method(delivery, **options)
            self.stamps.update(stamp for parcel in delivery.parcels for stamp in parcel.stamps)
            return result

        return call

    def learn(self, write, undo):
        """The stamps of a write, since its hold comes before it."""
        self.stamps.clear()
        write()
        self.write, self.held = write, sorted(self.stamps)
        undo()

    def step(self, name):
        action, _, part = name.partition(" ")
        stamps = in_waves(self.held)[part == "rest"] if part else self.held
        if action == "commit":
            self.muted = True
            self.elsewhere(self.write)
            self.muted = False
        elif action != "evict":
            getattr(self.store, action)(stamps, HOLDER)
        elif self.redis:
            self.redis.client.delete(*(self.store.prefix + stamp for stamp in stamps))
        else:
            with self.store.backend() as backend:
                backend.delete_many([self.store.prefix + stamp for stamp in stamps])

    def race(self, read, schedule):
        """Each step is made before the reader's nth call to the cache or the database. Returns the rest."""
        self.due, self.point = list(schedule), 0
        with connection.execute_wrapper(self.stopping(lambda execute, *args: execute(*args))):
            read()
        rest, self.due = [name for _, name in self.due], None
        return rest


def schedules(points, random):
    """A write without a hold at each point, released at once or last of all, and a sample of the rest."""
    found = [[(at, "commit"), (then, "release")] for at in range(1, points) for then in (at, points)]
    for steps in WRITERS:
        every = list(combinations_with_replacement(range(points + 1), len(steps)))
        found += [
            list(zip(each, steps, strict=True)) for each in random.sample(every, min(len(SEEDS), len(every)))
        ]
    return found


@pytest.mark.parametrize("race", RACES)
def test_no_schedule_leaves_a_stale_entry(race, each_store, request, monkeypatch, elsewhere, record_property):
    monkeypatch.setattr(structures, "MAX_WASTED", 10**9)
    read, (write, undo) = RACES[race]
    mary = Person.objects.create(pk=1, email="a")
    Person.objects.create(pk=2), Publisher.objects.create(pk=1)
    mary.clubs.model.objects.create(pk=1)
    Membership.objects.create(pk=9, person_id=1, club_id=1)
    Book.objects.bulk_create(Book(pk, pages=pk, author_id=1 + pk // 3, publisher_id=1) for pk in (1, 2, 3))
    redis = None if each_store == "locmem" else request.getfixturevalue("redis_server")
    stage, before = Stage(monkeypatch, elsewhere, redis), from_database(read)
    assert is_cached(read)
    stage.learn(write, undo)
    stage.race(read, [])
    assert stage.point >= 3
    chosen = schedules(stage.point, Random(f"{race} {SEEDS}"))
    write(), undo()
    for schedule in chosen:
        steps = [name for _, name in schedule]
        for name in stage.race(read, schedule):
            if name == "release" and steps == WRITERS[0]:
                is_right(read)  # under the hold
            stage.step(name)
        expected = from_database(read)
        assert outcome(read) == expected != before, schedule
        undo()
    record_property("schedules", len(chosen))
