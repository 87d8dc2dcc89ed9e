"""Guarantee 4: the local tier is exact at request boundaries."""

import contextvars
import json
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import pytest
from django.core.cache import cache
from django.core.signals import request_finished, request_started
from django.db import connections, transaction

from autocache_refs import scope, stats
from autocache_refs.store.stores import store_for
from tests.support.factories import BookFactory, PersonFactory
from tests.support.queries import queries
from tests.support.servers import Server, free_port, round_trips
from tests.testapp.models import Person, Unrelated

pytestmark = pytest.mark.usefixtures("on_redis")

JOURNAL = ":1:autocache:journal"


@pytest.fixture
def person(on_redis):
    person = PersonFactory(age=0)
    Person.cache.get(person.pk)
    return person


def age_of(person):
    return Person.cache.get(person.pk).age


def set_age(process, person, age):
    assert process(f"Person.objects.filter(pk={person.pk}).update(age={age})") == 1


@pytest.mark.parametrize("backend", ["redis", "django-redis"])
def test_round_trips(use_cache, on_redis, configure, backend):
    use_cache(backend)
    configure(LOCAL_MAX_LAG=60, RECOVERY_INTERVAL=60)
    people = PersonFactory.create_batch(30)
    BookFactory.create_batch(20, author=people[0])

    def page():
        return people[0].cache.books, [Person.cache.get(each.pk) for each in people]

    page()
    with round_trips(on_redis, 1), queries(0):
        request_started.send(sender=None)
        page()
        request_finished.send(sender=None)
    with round_trips(on_redis, 2):
        age_of(people[0]), Person.cache.get_many([each.pk for each in people])
    with round_trips(on_redis, 2):
        people[0].save()
    with round_trips(on_redis, 2):
        age_of(people[0])
    with scope(), round_trips(on_redis, 4):  # each query's catching up rides on a release or a fill
        people[0].save()
        page()


@pytest.mark.databases
@pytest.mark.engine("postgresql", "mariadb")  # a transaction of SQLite's has a snapshot
def test_a_miss_costs_no_more_in_a_transaction_that_only_reads(on_redis, configure, elsewhere, monkeypatch):
    configure(LOCAL_MAX_LAG=60, RECOVERY_INTERVAL=60)
    monkeypatch.setattr("autocache_refs.writing.lookout.LEASE", 60)  # renewing it is a round trip
    first, second, third, fourth = PersonFactory.create_batch(4, age=0)
    age_of(first)
    with transaction.atomic():
        age_of(second)  # which finds out how it is isolated
        with round_trips(on_redis, 2):
            age_of(third)
        with queries(0):
            assert elsewhere(lambda: age_of(third)) == 0 == age_of(third)
        elsewhere(lambda: Person.objects.filter(pk=third.pk).update(age=1))
        assert age_of(third) == 1
        Person.objects.filter(pk=fourth.pk).update(age=2)
        assert (age_of(fourth), elsewhere(lambda: age_of(fourth))) == (2, 0)


def test_a_row_hit_is_one_round_trip_without_the_tier(on_redis, configure):
    configure(LOCAL_SIZE=0)
    person = PersonFactory()
    age_of(person)
    with scope(), round_trips(on_redis, 2), queries(0):
        age_of(person), age_of(person)


def test_a_write_in_one_process_is_seen_by_the_very_next_request_in_another(person, spawn, client):
    writer, other = spawn(), PersonFactory()
    local_before = stats()["local_hits"]
    for age in range(1, 3001):
        set_age(writer, person, age)
        with scope():
            assert [age_of(other), age_of(person), age_of(person)] == [0, age, age]
    assert stats()["local_hits"] - local_before > 5000
    set_age(writer, person, -1)
    assert client.get(f"/people/{person.pk}/").json()["age"] == -1


def test_outside_a_scope_every_read_checks(person, spawn):
    writer = spawn()
    for age in range(1, 50):
        set_age(writer, person, age)
        assert age_of(person) == age


def test_within_a_scope(person, spawn, configure, clock, elsewhere):
    configure(LOCAL_MAX_LAG=50, RECOVERY_INTERVAL=1000)
    writer = spawn()
    age_of(person)
    with scope():
        age_of(person)
        set_age(writer, person, 1)
        assert age_of(person) == 0  # allowed, and what makes the rest of this test mean something
        Unrelated.objects.count()
        assert age_of(person) == 1
        set_age(writer, person, 2)
        clock.advance(50)
        assert age_of(person) == 2
        elsewhere(lambda: Person.objects.filter(pk=person.pk).update(age=3))
        assert age_of(person) == 3


def test_work_that_outlives_its_scope_checks_on_every_read(person, spawn, configure):
    configure(LOCAL_MAX_LAG=50)
    writer = spawn()
    with scope():
        context = contextvars.copy_context()
    for age in (1, 2, 3):
        set_age(writer, person, age)
        assert context.run(age_of, person) == context.run(age_of, person) == age


def test_a_process_without_the_tier_still_tells_those_with_one(person, spawn):
    set_age(spawn(TEST_AUTOCACHE='{"LOCAL_SIZE": 0}'), person, 1)
    assert age_of(person) == 1


@pytest.mark.parametrize("loss", ["trimmed", "deleted", "flushed", "overwritten"])
def test_losing_the_journal_drops_everything(person, spawn, on_redis, loss):
    writer, redis = spawn(), on_redis.client
    set_age(writer, person, 1)
    if loss == "trimmed":
        writer("Person.objects.create().pk")
        redis.xtrim(JOURNAL, maxlen=1, approximate=False)
    elif loss == "overwritten":
        redis.set(JOURNAL, "junk")
    else:
        redis.delete(JOURNAL) if loss == "deleted" else cache.clear()
    assert age_of(person) == 1
    set_age(writer, person, 2)
    assert age_of(person) == age_of(person) == 2
    before = stats()["local_hits"]
    age_of(person)
    assert stats()["local_hits"] == before + 1


def test_the_journal_is_capped(person, on_redis, configure):
    configure(JOURNAL_LENGTH=10)
    for _ in range(400):
        person.save()
    assert on_redis.client.xlen(JOURNAL) <= 110  # Redis trims by blocks of 100


def test_a_write_whose_hold_was_evicted_is_journaled_on_release(person, spawn, on_redis):
    writer = spawn()
    writer(
        "store = store_for('default'); hold = store.hold\n"
        "def pause(*args): hold(*args); print('\"held\"', flush=True); sys.stdin.readline()\n"
        "store.hold = pause"
    )
    assert writer(f"Person.objects.filter(pk={person.pk}).update(age=1)") == "held"
    on_redis.client.delete(*on_redis.client.keys("*testapp_person:r:*"))
    assert age_of(person) == age_of(person) == 0
    assert writer("go on") == 1
    assert age_of(person) == 1


def test_an_entry_fetched_while_another_thread_applied_its_invalidation_is_not_admitted(spawn, elsewhere):
    person, other, writer = PersonFactory(age=0), PersonFactory(), spawn()
    writer(f"Person.cache.get({person.pk}).pk")
    age_of(other)
    store = store_for("default")

    def validate(*args):
        del store.validate
        set_age(writer, person, 1)
        elsewhere(lambda: age_of(other))
        return store.validate(*args)

    store.validate = validate
    assert age_of(person) == 0
    assert age_of(person) == 1


def test_threads(person):
    """Each thread writes its own row, and reads everyone's."""
    people = PersonFactory.create_batch(4, age=0)
    finished, start = dict.fromkeys(people, 0), threading.Barrier(len(people))

    def work(mine):
        start.wait()
        for age in range(1, 60):
            Person.objects.filter(pk=mine.pk).update(age=age)
            finished[mine] = age
            with scope():
                for each in people * 3:
                    floor = finished[each]
                    assert age_of(each) >= floor
        connections.close_all()

    with ThreadPoolExecutor(len(people)) as pool:
        list(pool.map(work, people))


FORK = """
Person.cache.get(PK); connection.close()
if (child := os.fork()) == 0:
    fresh = stats()["cache_hits"] == 0
    for age in range(1, 100):
        Person.objects.filter(pk=PK).update(age=age)
        fresh &= Person.cache.get(PK).age == age
    os._exit(0 if fresh else 1)
while (done := os.waitpid(child, os.WNOHANG))[0] == 0:
    Person.cache.get(PK)
"""


def test_fork(person, spawn):
    process = spawn()
    process(FORK.replace("PK", str(person.pk)))
    assert process(f"[done[1], Person.cache.get({person.pk}).age, stats()['cache_errors']]") == [0, 99, 0]


GREENLETS = """
import gevent
def work(pk):
    for age in range(1, 30):
        Person.objects.filter(pk=pk).update(age=age)
        with scope():
            assert Person.cache.get(pk).age == Person.cache.get(pk).age == age
    connection.close()
    return pk
"""


def test_gevent(spawn):
    pks = [person.pk for person in PersonFactory.create_batch(8)]
    process = spawn(TEST_GEVENT="1")
    process(GREENLETS)
    assert process(f"[each.get() for each in [gevent.spawn(work, pk) for pk in {pks}]]") == pks
    assert process("stats()['cache_errors']") == 0


SERVERS = {
    "wsgi": ("people", "gunicorn --preload -w 2 --threads 4 -b 127.0.0.1:{} tests.support.wsgi"),
    "asgi": ("async/people", "uvicorn --port {} --log-level warning tests.support.asgi:application"),
    "asgi, sync view": ("people", "uvicorn --port {} --log-level warning tests.support.asgi:application"),
}


@pytest.mark.parametrize(("path", "command"), SERVERS.values(), ids=SERVERS)
def test_concurrent_requests_to_a_real_server(person, child_env, path, command):
    port = free_port()

    def get(_):
        with urlopen(f"http://127.0.0.1:{port}/{path}/{person.pk}/", timeout=30) as response:
            return json.load(response)

    command = [sys.executable, "-m", *command.format(port).split()]
    with (
        Server(command, port, env=child_env(), start_new_session=True) as server,
        ThreadPoolExecutor(8) as pool,
    ):
        try:
            for age in range(1, 21):
                Person.objects.filter(pk=person.pk).update(age=age)
                BookFactory(author=person)
                pages = list(pool.map(get, range(8)))
                assert {(page["age"], page["books"], page.get("scoped", True)) for page in pages} == {
                    (age, age, True)
                }
            assert max(page["local"] for page in pages) > 20
        finally:
            os.killpg(server.process.pid, 9)
