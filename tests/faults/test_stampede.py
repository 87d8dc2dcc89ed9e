import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connection, connections, transaction

from autocache_refs import stats
from autocache_refs.entries.tiers import Tiers
from tests.support.caches import CACHE_TABLE
from tests.support.factories import BookFactory, PersonFactory
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Person

READERS = 16


def author_of(person, relation):
    return person.cache.books[0].author_id if relation else Person.cache.get(person.pk).pk


@pytest.mark.parametrize("relation", [False, True])
def test_threads_missing_one_key_share_one_fill(any_cache, configure, monkeypatch, relation):
    configure(FILL_TIMEOUT=30)
    if connection.vendor == "sqlite":  # or the database backend drops writes that meet another
        monkeypatch.setitem(connection.settings_dict["OPTIONS"], "transaction_mode", "IMMEDIATE")
    person, seen, start = BookFactory().author, [], threading.Barrier(READERS)
    waits = stats()["coalesced_waits"]

    def hold_until_all_wait(execute, sql, *args):
        if sql.startswith("SELECT") and CACHE_TABLE not in sql:
            seen.append(sql)
            wait_for(lambda: stats()["coalesced_waits"] - waits >= READERS - 1 or len(seen) > 2)
        return execute(sql, *args)

    def read(_):
        start.wait()
        try:
            with connection.execute_wrapper(hold_until_all_wait):
                return author_of(person, relation)
        finally:
            connections.close_all()

    with ThreadPoolExecutor(READERS) as pool:
        assert set(pool.map(read, range(READERS))) == {person.pk}
    assert len(seen) == 1


@pytest.mark.parametrize("relation", [False, True])
@pytest.mark.parametrize("invalidated", [False, True])
def test_a_reader_does_not_repeat_a_fill_that_ended_since_it_missed(
    any_cache, configure, monkeypatch, relation, invalidated
):
    configure(FILL_TIMEOUT=30)
    person, querying, missed = BookFactory().author, threading.Event(), threading.Event()
    if invalidated:
        author_of(person, relation)
        Person.cache.invalidate_all()

    def pause(execute, sql, *args):
        if "testapp" in sql:
            querying.set()
            assert missed.wait(30)
        return execute(sql, *args)

    def fill():
        try:
            with connection.execute_wrapper(pause):
                return author_of(person, relation)
        finally:
            connections.close_all()

    def let_the_filler_finish(*args, **kwargs):
        missed.set()
        assert filled.result(30) == person.pk
        return begin_fill(*args, **kwargs)

    with ThreadPoolExecutor(1) as pool:
        begin_fill, filled = Tiers.begin_fill, pool.submit(fill)
        assert querying.wait(30)
        monkeypatch.setattr(Tiers, "begin_fill", let_the_filler_finish)
        with queries(0):
            assert author_of(person, relation) == person.pk
    assert missed.is_set()


PAUSED_READ = """
from tests.support.queries import queries
def read(pk):
    def pause(execute, *args):
        print('"querying"', flush=True)
        sys.stdin.readline()
        return execute(*args)
    with connection.execute_wrapper(pause):
        return Person.cache.get(pk).pk
store = store_for("default"); is_claimed = store.is_claimed
def announce(key):
    store.is_claimed = is_claimed
    print('"waiting"', flush=True)
    return is_claimed(key)
store.is_claimed = announce
"""


def test_processes_missing_one_key_share_one_fill(use_cache, configure, spawn):
    use_cache("django-redis")
    configure(FILL_TIMEOUT=60)
    person, processes = PersonFactory(), spawn(READERS)
    for code in (PAUSED_READ, f"read({person.pk})"):
        for process in processes:
            process.send(code)
        states = [process.receive() for process in processes]
    assert sorted(states) == ["querying", *["waiting"] * (READERS - 1)]
    processes[states.index("querying")].send("go on")
    assert [process.receive() for process in processes] == [person.pk] * READERS


@pytest.mark.parametrize("backend", ["django-redis", "file", "memcached"])
def test_a_dead_filler_blocks_nobody(use_cache, configure, spawn, backend):
    use_cache(backend)
    configure(FILL_TIMEOUT=0.3)
    person, filler = PersonFactory(), spawn()
    assert filler(f"with connection.execute_wrapper(die): Person.cache.get({person.pk})") == "killed"
    with queries(1):
        assert Person.cache.get(person.pk) == Person.cache.get(person.pk) == person


def test_a_filler_whose_query_fails_gives_up_its_claim(each_store, configure):
    configure(FILL_TIMEOUT=60)
    person, waits = PersonFactory(), stats()["coalesced_waits"]
    with pytest.raises(ZeroDivisionError), connection.execute_wrapper(lambda *args: 1 / 0):
        Person.cache.get(person.pk)
    assert Person.cache.get(person.pk) == person
    assert stats()["coalesced_waits"] == waits


@pytest.mark.databases
@pytest.mark.engine("postgresql", "mariadb")
def test_a_transaction_with_a_lock_waits_for_no_claim(each_store, configure, elsewhere):
    configure(FILL_TIMEOUT=30)
    person, inside, go_on = PersonFactory(), threading.Event(), threading.Event()

    def paused(execute, sql, *args):
        inside.set()
        assert go_on.wait(60)  # as a claimant would be, if it were waiting for that lock
        return execute(sql, *args)

    def claim():
        with connection.execute_wrapper(paused):
            return Person.cache.get(person.pk)

    with ThreadPoolExecutor(1) as pool:
        claimant, waits = pool.submit(elsewhere, claim), stats()["coalesced_waits"]
        assert inside.wait(30)
        try:
            with transaction.atomic():
                Person.objects.select_for_update().get(pk=person.pk)
                assert Person.cache.get(person.pk) == person
        finally:
            go_on.set()
        assert (claimant.result(), stats()["coalesced_waits"]) == (person, waits)
