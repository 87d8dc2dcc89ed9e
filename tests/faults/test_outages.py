"""Guarantee 3: a cache that is down, hanging, full or corrupt."""

import pytest
from django.db import connection, transaction

from autocache_refs import scope, stats
from autocache_refs.models import PendingInvalidation
from autocache_refs.store.stores import store_for
from tests.faults.helpers import age_of, resumes_with, set_age
from tests.support.caches import BUILT_IN, django_redis, with_second
from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import relation_agrees, row_agrees
from tests.support.queries import queries
from tests.support.servers import MemcachedServer, free_port, wait_for
from tests.testapp.models import Person

pytestmark = pytest.mark.databases


class Outage:
    """Locks this site out of a server that keeps its data, its identity and its other clients."""

    def __init__(self, server):
        self.client = server.client

    def __enter__(self):
        self.client.config_set("requirepass", "closed")
        self.client.client_kill_filter(_type="normal", skipme=True)

    def __exit__(self, *exc):
        self.client.config_set("requirepass", "")


@pytest.mark.parametrize("options", [{}, {"IGNORE_EXCEPTIONS": True}])
def test_with_redis_down_everything_works_and_one_warning_is_logged(use_cache, caplog, options):
    use_cache(with_second(django_redis(f"redis://127.0.0.1:{free_port()}", **options)))
    errors = stats()["cache_errors"]
    person = BookFactory().author
    for age in range(3):
        set_age(person, age)
        row_agrees(Person, person.pk, then_hit=False)
        relation_agrees(person, "books", then_hit=False)
    Person.cache.invalidate(person.pk)
    person.delete()
    assert Person.cache.version() is None
    assert caplog.text.count("The cache 'default' failed") == 1
    assert stats()["cache_errors"] > errors
    assert PendingInvalidation.objects.filter(backend="default", table_name="testapp_person").exists()


def test_a_hanging_redis_is_waited_for_once_and_briefly(own_redis, settings, cached_person, clock):
    settings.AUTOCACHE = {}
    person = cached_person()
    store = store_for("default")
    assert store.topology.node.options["socket_timeout"] == 0.3
    attempts, failed = [], store.breaker.failed
    store.breaker.failed = lambda started: (attempts.append(started), failed(started))
    own_redis.pause()
    with scope():
        for age in range(1, 10):
            set_age(person, age)
            assert age_of(person) == age
    assert (len(attempts), store.breaker.state) == (1, "open")
    own_redis.resume()
    clock.advance(2)
    resumes_with(person, 9)
    assert store.breaker.state == "closed"


def test_a_hold_that_timed_out_is_released_however_many_writes_follow(
    own_redis, settings, cached_person, clock
):
    settings.AUTOCACHE = {}
    person = cached_person()
    set_age(person, 0)  # so that Redis knows the script, and runs it when it wakes
    own_redis.pause()
    for age in range(1, 151):
        set_age(person, age)
    own_redis.resume()
    wait_for(lambda: b"hold:" in b"".join(filter(None, own_redis.client.mget(own_redis.client.keys()))))
    clock.advance(2)
    resumes_with(person, 150)


def test_caching_resumes_by_itself(own_redis, cached_person, clock):
    person = cached_person()
    own_redis.kill()
    set_age(person, 1)
    assert age_of(person) == 1
    own_redis.start()
    clock.advance(2)
    row_agrees(Person, person.pk)


def test_a_closed_idle_connection_is_no_outage(own_redis, cached_person):
    person = cached_person()
    own_redis.client.client_kill_filter(_type="normal", skipme=True)
    own_redis.client.script_flush()
    with queries(0):
        age_of(person)
    own_redis.client.script_flush()
    set_age(person, 1)
    own_redis.client.script_flush()
    row_agrees(Person, person.pk)
    assert not PendingInvalidation.objects.exists()


def test_redis_out_of_memory(own_redis, cached_person):
    first, second = cached_person(), cached_person()
    own_redis.client.config_set("maxmemory", 1)
    set_age(first, 1)
    assert [age_of(first), age_of(second), age_of(PersonFactory(age=2))] == [1, 0, 2]
    own_redis.client.config_set("maxmemory", 0)
    row_agrees(Person, first.pk)


def test_counts_that_a_full_redis_refuses_are_published_later(own_redis, cached_person):
    person, store = cached_person(), store_for("default")
    store.publish()
    before = store.totals().get("testapp.Person local_hits", 0) - stats()["local_hits"]
    for _ in range(3):
        age_of(person)
    own_redis.client.config_set("maxmemory", 1)
    store.publish()
    own_redis.client.config_set("maxmemory", 0)
    store.publish()
    assert store.totals()["testapp.Person local_hits"] - stats()["local_hits"] == before


def test_redis_evicting_under_pressure(own_redis):
    used = own_redis.client.info("memory")["used_memory"]
    own_redis.client.config_set("maxmemory-policy", "allkeys-random")
    own_redis.client.config_set("maxmemory", used + 600_000)
    people = PersonFactory.create_batch(40, data={"text": "x" * 30_000})
    for age in range(3):
        for person in people:
            set_age(person, age)
            assert age_of(person) == age_of(person) == age
    assert own_redis.client.info("stats")["evicted_keys"] > 0


@pytest.mark.parametrize("damage", ["truncate", "flip", "retype"])
def test_corrupt_keys(on_redis, cached_person, configure, damage):
    person, redis = cached_person(), on_redis.client
    for key in redis.scan_iter():
        value = redis.get(key) if redis.type(key) == b"string" else b"junk"
        redis.delete(key)
        if damage == "retype":
            redis.rpush(key, value)
        else:
            redis.set(key, value[:-6] if damage == "truncate" else value.replace(b"Person", b"Persan"))
    configure()
    row_agrees(Person, person.pk)
    set_age(person, 1)
    row_agrees(Person, person.pk)


def test_corrupt_files(use_cache, cached_person, tmp_path):
    use_cache("file")
    person = cached_person()
    for path in tmp_path.glob("cache/*.djcache"):
        path.write_bytes(path.read_bytes()[:-9])
    row_agrees(Person, person.pk)


def test_bookkeeping_keys_all_expire(on_redis):
    book = BookFactory()
    relation_agrees(book.author, "books")
    row_agrees(Person, 10**9)
    book.author.delete()
    lasting = {key.decode() for key in on_redis.client.scan_iter() if on_redis.client.ttl(key) < 0}
    assert {key.split(":autocache:")[1].split(":")[0] for key in lasting} <= {
        "journal",
        "totals",
        "catalogue",
    }
    assert len(lasting) <= 6  # one of each, for each of the two aliases


def test_the_record_is_part_of_the_writers_transaction(own_redis, cached_person, elsewhere):
    person, seen = cached_person(), []
    with Outage(own_redis):
        with transaction.atomic():
            set_age(person, 1)
            transaction.set_rollback(True)
        assert not PendingInvalidation.objects.exists()
        store = store_for("default")
        release = store.release
        store.release = lambda *args: (
            seen.append(elsewhere(PendingInvalidation.objects.count)),
            release(*args),
        )
        with queries(1), transaction.atomic():
            set_age(person, 2)
    assert seen == [1] and PendingInvalidation.objects.count() == 1


@pytest.mark.databases
@pytest.mark.engine("mariadb")
def test_a_record_is_made_after_ddl_has_ended_a_transaction(own_redis, cached_person, caplog):
    person = cached_person()
    with Outage(own_redis), connection.cursor() as cursor:
        cursor.execute("BEGIN")
        cursor.execute("DROP TABLE IF EXISTS absent")
        set_age(person, 1)
        cursor.execute("COMMIT")
    assert PendingInvalidation.objects.exists()
    assert "could not be recorded" not in caplog.text


def test_a_process_that_saw_the_outage_applies_the_records_first(
    own_redis, cached_person, spawn, clock, configure
):
    configure(RECOVERY_INTERVAL=1000)
    person, writer = cached_person(), spawn()
    with Outage(own_redis):
        assert age_of(person) == 0
        writer(f"Person.objects.filter(pk={person.pk}).update(age=1)")
        writer.exit()
    clock.advance(2)
    row_agrees(Person, person.pk)
    assert not PendingInvalidation.objects.exists()


@pytest.mark.parametrize("in_transaction", [False, True])
@pytest.mark.parametrize("dies", [False, True])
def test_others_apply_them_within_the_interval_and_no_query_is_counted(
    own_redis, cached_person, spawn, clock, django_assert_num_queries, in_transaction, dies
):
    person, bystander, writer = cached_person(), BookFactory(), spawn()
    assert writer(f"Person.cache.get({person.pk}).age") == 0
    with Outage(own_redis):
        if dies:
            writer("store_for('default').release = die")
        done = writer(f"with transaction.atomic(): Person.objects.filter(pk={person.pk}).update(age=1)")
        assert done == "killed" if dies else writer.exit() is None
    clock.advance(2)
    with transaction.atomic() if in_transaction else scope(), django_assert_num_queries(1):
        assert age_of(person) == 1
    assert not PendingInvalidation.objects.exists()
    assert bystander.cache.author == bystander.author


def test_a_new_process_applies_them_before_its_first_read(own_redis, cached_person, spawn):
    person = cached_person()
    with Outage(own_redis):
        set_age(person, 1)
    assert spawn()(f"Person.cache.get({person.pk}).age") == 1


def test_redis_lost_between_hold_and_release(own_redis, cached_person, clock):
    person, store, outage = cached_person(), store_for("default"), Outage(own_redis)

    def hold(*args):
        del store.hold
        store.hold(*args)
        outage.__enter__()

    store.hold = hold
    with transaction.atomic():
        set_age(person, 1)
    outage.__exit__()
    assert PendingInvalidation.objects.count() == 1
    clock.advance(2)
    row_agrees(Person, person.pk)


def test_without_the_outbox_table_the_writer_still_succeeds_and_remembers(
    own_redis, cached_person, clock, caplog
):
    with connection.schema_editor() as editor:
        editor.delete_model(PendingInvalidation)
    try:
        person = cached_person()
        with Outage(own_redis), transaction.atomic():
            set_age(person, 1)
        clock.advance(2)
        resumes_with(person, 1)
    finally:
        with connection.schema_editor() as editor:
            editor.create_model(PendingInvalidation)
    assert "manage.py migrate" in caplog.text


def test_memcached_hanging(use_cache, cached_person, settings, clock):
    with MemcachedServer() as server:
        location = f"127.0.0.1:{server.port}"
        backend = {"BACKEND": f"{BUILT_IN}.memcached.PyMemcacheCache", "LOCATION": location}
        use_cache(with_second({**backend, "OPTIONS": {"ignore_exc": True}}))
        settings.AUTOCACHE = {}
        person = cached_person()
        server.pause()
        assert age_of(person) == 0
        set_age(person, 1)
        assert age_of(person) == 1
        server.resume()
        clock.advance(2)
        resumes_with(person, 1)


def test_starting_a_process_sends_nothing_to_the_cache(own_redis, spawn):
    before = own_redis.client.info("stats")["total_connections_received"]
    assert spawn()("Person.cache.make_key(1)") == "testapp:Person:1"
    assert own_redis.client.info("stats")["total_connections_received"] == before
