"""A Redis that comes back knowing less than it did."""

from contextlib import ExitStack

import pytest

from autocache_refs.models import PendingInvalidation
from tests.faults.helpers import age_of, resumes_with, set_age
from tests.support.caches import BUILT_IN, django_redis, with_second
from tests.support.queries import queries
from tests.support.servers import RedisServer, Server, free_port, require, wait_for

FAST_SYNC = ("--repl-diskless-sync-delay", "0")


@pytest.fixture
def start(tmp_path):
    """Start Redis servers for the length of the test."""
    with ExitStack() as stack:

        def start(*options):
            return stack.enter_context(RedisServer(tmp_path / str(free_port()), *FAST_SYNC, *options))

        start.stack = stack
        yield start


def replica_of(start, primary):
    replica = start("--replicaof", "127.0.0.1", primary.port)
    wait_for(lambda: replica.client.info("replication")["master_link_status"] == "up")
    caught_up(primary, replica)
    return replica


def caught_up(primary, replica):
    count = primary.client.incr("beacon")
    wait_for(lambda: replica.client.get("beacon") == str(count).encode())


def fall_behind(primary, replica):
    """Cut replication off, leaving the replica with what it has."""
    caught_up(primary, replica)
    replica.client.config_set("masteruser", "nobody", "masterauth", "wrong")
    primary.client.client_kill_filter(_type="replica")


@pytest.mark.parametrize(
    "restricted", [(), ("--rename-command", "INFO", "", "--rename-command", "CONFIG", "")]
)
@pytest.mark.parametrize("reader", ["the writer", "a process that slept through it", "a new process"])
def test_a_restart_from_an_older_snapshot(start, use_cache, cached_person, spawn, caplog, restricted, reader):
    server = start(*restricted)
    use_cache(with_second(django_redis(server.url)))
    person = cached_person()
    read = f"Person.cache.get({person.pk}).age"
    sleeper = spawn()
    assert sleeper(read) == sleeper(read) == 0
    server.client.save()
    set_age(person, 1)
    server.kill()
    server.start()
    assert server.client.exists(f":1:testapp:Person:{person.pk}") or server.client.keys("*Person*")
    if reader != "the writer":
        assert (spawn() if reader == "a new process" else sleeper)(read) == 1
    resumes_with(person, 1)
    assert ("does not allow INFO" in caplog.text) == bool(restricted)


def test_a_server_that_is_demoted_while_connected_is_no_longer_read(start, use_cache, cached_person, clock):
    primary = start()
    replica = replica_of(start, primary)
    use_cache(with_second(django_redis(primary.url)))
    person = cached_person()
    fall_behind(primary, replica)
    set_age(person, 1)
    replica.client.replicaof("NO", "ONE")
    primary.client.replicaof("127.0.0.1", replica.port)
    caught_up(replica, primary)
    clock.advance(1)
    assert age_of(person) == 1
    primary.client.replicaof("NO", "ONE")
    clock.advance(2)
    resumes_with(person, 1)


@pytest.mark.parametrize("backend", ["django_redis.cache.RedisCache", f"{BUILT_IN}.redis.RedisCache"])
def test_read_replicas_are_not_read(start, use_cache, cached_person, backend):
    primary = start()
    replica = replica_of(start, primary)
    use_cache(with_second({"BACKEND": backend, "LOCATION": [primary.url, replica.url]}))
    person = cached_person()
    fall_behind(primary, replica)
    set_age(person, 1)
    with queries(1):
        assert [age_of(person) for _ in range(10)] == [1] * 10


@pytest.fixture
def sentinel_setup(start, use_cache, tmp_path):
    primary = start()
    replica = replica_of(start, primary)
    port, config = free_port(), tmp_path / "sentinel.conf"
    config.write_text(
        f"port {port}\nbind 127.0.0.1\nsentinel monitor cache 127.0.0.1 {primary.port} 1\n"
        "sentinel down-after-milliseconds cache 1500\nsentinel failover-timeout cache 3000\n"
    )
    start.stack.enter_context(Server([require("redis-server"), config, "--sentinel"], port, cwd=tmp_path))
    sentinel = type(primary.client)("127.0.0.1", port)
    wait_for(
        lambda: [each for each in sentinel.sentinel_slaves("cache") if each["master-link-status"] == "ok"]
    )
    options = {
        "CLIENT_CLASS": "django_redis.client.SentinelClient",
        "CONNECTION_FACTORY": "django_redis.pool.SentinelConnectionFactory",
        "SENTINELS": [("127.0.0.1", port)],
    }
    use_cache(with_second(django_redis(f"redis://cache/0?client_name=site{port}", **options)))

    def promoted():
        wait_for(lambda: int(sentinel.sentinel_get_master_addr_by_name("cache", True)[1]) == replica.port, 40)

    return primary, replica, sentinel, promoted


def test_sentinel_fails_over_to_a_replica_that_was_behind(sentinel_setup, cached_person, spawn):
    primary, replica, _, promoted = sentinel_setup
    person = cached_person()
    read, sleeper = f"Person.cache.get({person.pk}).age", spawn()
    assert sleeper(read) == 0
    fall_behind(primary, replica)
    set_age(person, 1)
    primary.kill()
    promoted()
    assert replica.client.keys("*Person*") and not PendingInvalidation.objects.exists()
    assert sleeper(read) == 1
    resumes_with(person, 1)
    set_age(person, 2)
    assert sleeper(read) == 2


def test_sentinel_deposes_a_primary_that_keeps_answering(sentinel_setup, cached_person, spawn):
    _, _, sentinel, promoted = sentinel_setup
    person, newcomer = cached_person(), spawn()
    read = f"Person.cache.get({person.pk}).age"
    sentinel.execute_command("SENTINEL", "FAILOVER", "cache")
    promoted()
    assert newcomer(read) == 0
    set_age(person, 1)
    assert newcomer(read) == 1
    resumes_with(person, 1)


@pytest.mark.parametrize(("wanted", "survives"), [("one", 2), ("quorum", 1), ("all", 0)])
def test_invalidations_wait_for_replicas(start, use_cache, configure, cached_person, wanted, survives):
    primary = start()
    replicas = [replica_of(start, primary) for _ in range(3)]
    use_cache(with_second(django_redis(primary.url)))
    configure(WAIT_FOR_REPLICAS=wanted, SOCKET_TIMEOUT=1)
    person = cached_person()
    for replica in replicas[:survives]:
        replica.pause()
    set_age(person, 1)
    assert not PendingInvalidation.objects.exists()
    assert (
        sum(not replica.client.keys("*testapp_person:r:*") for replica in replicas[survives:]) == 3 - survives
    )
    replicas[survives].pause()
    set_age(person, 2)
    assert PendingInvalidation.objects.exists()
    assert age_of(person) == 2
