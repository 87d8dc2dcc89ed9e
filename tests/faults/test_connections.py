"""The pool's settings, idle connections, and a cache that is slow but answers."""

import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from redis.credentials import UsernamePasswordCredentialProvider

from autocache_refs import stats
from autocache_refs.models import PendingInvalidation
from autocache_refs.store.base import StoreError
from autocache_refs.store.breaker import Breaker
from autocache_refs.store.stores import store_for
from tests.faults.helpers import age_of, follows_writes, resumes_with, set_age
from tests.faults.proxy import Relay
from tests.support.caches import BUILT_IN, django_redis, with_second
from tests.support.queries import queries
from tests.support.servers import RedisServer, free_port, require, wait_for
from tests.testapp.models import Person

BLOCKING = {"CONNECTION_POOL_CLASS": "redis.BlockingConnectionPool"}


@pytest.fixture
def use_pool(use_cache, redis_server, request):
    """django-redis keeps one pool for each address, so each test names its own."""

    def use(options=(), url=redis_server.url, **settings):
        redis_server.client.flushall()
        name = f"pool{free_port()}"
        options = {**dict(options), "CONNECTION_POOL_KWARGS": settings}
        use_cache(with_second(django_redis(f"{url}?client_name={name}", **options)))
        return lambda: [each for each in redis_server.client.client_list() if each["name"] == name]

    return use


def test_max_connections_holds_from_the_first_read_on(use_pool):
    clients = use_pool(BLOCKING, max_connections=3)
    store, together = store_for("default"), threading.Barrier(20)

    def read(_):
        together.wait()
        return [store.fetch(["key"], []).values for _ in range(20)]

    with ThreadPoolExecutor(20) as threads:
        assert list(threads.map(read, range(20))) == [[[None]] * 20] * 20
    assert 1 <= len(clients()) <= 3


def test_threads_that_meet_a_hanging_server_at_first_contact_wait_once(own_redis, configure):
    configure(SOCKET_TIMEOUT=0.5)
    store, together = store_for("default"), threading.Barrier(8)

    def write(_):
        together.wait()
        with pytest.raises(StoreError) as caught:
            store.drop(["default:t:w"])
        return "Timeout" in str(caught.value)

    own_redis.pause()
    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(write, range(8))) == 1


@pytest.mark.parametrize(("options", "wait"), [({}, {}), (BLOCKING, {"timeout": 0.01})])
def test_with_every_connection_taken_nothing_is_forgotten(use_pool, cached_person, configure, options, wait):
    use_pool(options, max_connections=1, **wait)
    configure(SOCKET_TIMEOUT=0.5)
    person, store = cached_person(), store_for("default")
    with store.topology.node.link():
        with queries(1):
            assert age_of(person) == 0
        set_age(person, 1)
        assert age_of(person) == 1
    assert PendingInvalidation.objects.exists() and store.breaker.state == "closed"
    resumes_with(person, 1)


def test_an_invalidation_gets_the_next_connection_ahead_of_reads(use_pool, cached_person):
    use_pool(BLOCKING, max_connections=1)
    cached_person()
    pool, order = store_for("default").topology.node.pool, []

    def use(urgent):
        link = pool.take(urgent)
        order.append(urgent)
        pool.give_back(link)

    with ThreadPoolExecutor(4) as threads, store_for("default").topology.node.link():
        for count, urgent in enumerate([False, False, False, True], 1):
            threads.submit(use, urgent)
            wait_for(lambda count=count: pool._waiting == count)
    assert order == [True, False, False, False]


def test_failed_connections_give_their_places_back(own_redis, use_pool, cached_person, clock):
    use_pool(url=own_redis.url, max_connections=1)
    person = cached_person()
    own_redis.kill()
    for age in range(3):
        set_age(person, age)
    own_redis.start()
    clock.advance(2)
    resumes_with(person, 2)


def test_tls_keepalive_and_a_credential_provider(use_pool, cached_person, tmp_path):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "certificate.pem", free_port()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=cache"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([require("openssl"), *request.split(), *names], check=True, capture_output=True)
    tls = ["--tls-port", port, "--tls-key-file", key, "--tls-cert-file", certificate]
    with RedisServer(tmp_path, *tls, "--tls-auth-clients", "no") as server:
        server.client.execute_command("ACL", "SETUSER", "site", "on", ">first", "~*", "+@all")
        provider = UsernamePasswordCredentialProvider("site", "first")
        settings = {"ssl_ca_certs": str(certificate), "socket_keepalive": True}
        use_pool(url=f"rediss://127.0.0.1:{port}", credential_provider=provider, **settings)
        person = cached_person()
        server.client.execute_command("ACL", "SETUSER", "site", "resetpass", ">second")
        provider.password = "second"
        assert server.client.client_kill_filter(user="site")
        follows_writes(person)
        with store_for("default").topology.node.link() as link:
            assert link.connection._sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


@pytest.fixture(params=["redis", "memcached"])
def relay(request, use_cache):
    with ExitStack() as stack:
        if request.param == "redis":
            server = request.getfixturevalue("on_redis")
            relay = stack.enter_context(Relay(int(server.url.rpartition(":")[2])))
            use_cache(with_second(django_redis(relay.url)))
        else:
            use_cache("memcached")
            relay = stack.enter_context(Relay(request.getfixturevalue("memcached_server").port))
            backend = f"{BUILT_IN}.memcached.PyMemcacheCache"
            use_cache(with_second({"BACKEND": backend, "LOCATION": f"127.0.0.1:{relay.port}"}))
        yield relay


def test_a_connection_that_was_forgotten_while_idle_is_not_used(relay, cached_person, clock):
    person, errors = cached_person(), stats()["cache_errors"]
    relay.forget_connections()
    clock.advance(31)
    with queries(0):
        age_of(person)
    assert stats()["cache_errors"] == errors


def test_health_check_interval_shortens_that(use_pool, cached_person, clock):
    clients = use_pool(health_check_interval=10)
    person = cached_person()
    first = {each["id"] for each in clients()}
    for seconds, replaced in [(6, False), (6, False), (11, True)]:
        clock.advance(seconds)
        age_of(person)
        assert bool({each["id"] for each in clients()} - first) == replaced


def test_a_slow_cache_is_not_read_but_still_hears_of_writes(relay, cached_person, configure, clock, caplog):
    configure(SOCKET_TIMEOUT=2)
    person, store = cached_person(), store_for("default")
    relay.before_reply = lambda: clock.advance(1.5)
    assert [age_of(person) for _ in range(6)] == [0] * 6
    assert store.breaker.state == "open" and "keeps taking over 0.2 s" in caplog.text
    before = clock.offset
    with queries(20):
        for _ in range(20):
            age_of(person)
    assert clock.offset == before
    set_age(person, 1)
    assert not PendingInvalidation.objects.exists()
    Person.cache.write_back(person.pk, age=2)
    Person.cache.flush()
    clock.advance(2)
    assert age_of(person) == 2 and store.breaker.state == "open"
    relay.before_reply = lambda: None
    clock.advance(2)
    resumes_with(person, 2)
    assert store.breaker.state == "closed"


@pytest.mark.parametrize(
    ("seconds", "threads", "payload", "opens"),
    [
        ([0.2] * 5, 1, [], True),
        ([0.2, 0.001] * 10, 1, [], True),
        ([0.05, 0.001, 0.001] * 100, 1, [], False),
        ([0.25], 40, [], False),
        ([0.2] * 20, 1, ["key"] * 2000, False),
        ([0.2] * 20, 1, [bytes(2_000_000)], False),
    ],
    ids=["always", "every other time", "now and then", "one stall", "large batches", "large values"],
)
def test_what_counts_as_slow(clock, seconds, threads, payload, opens):
    breaker, verdicts = Breaker(0.3), []
    for each in seconds:
        started = clock.monotonic()
        clock.advance(each)
        verdicts += [breaker.answered(started, payload) for _ in range(threads)]
    assert any(verdicts) == opens
