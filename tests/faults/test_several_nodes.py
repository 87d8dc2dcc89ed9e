"""Redis Cluster, and django-redis's sharded client."""

import subprocess
import threading
from contextlib import ExitStack
from io import StringIO

import pytest
from django.core.cache import cache
from django.core.management import call_command
from django.db import transaction

from autocache_refs import scope, stats
from tests.faults.helpers import age_of, resumes_with, set_age
from tests.support.caches import django_redis, with_second
from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import agree, relation_agrees, row_agrees
from tests.support.queries import queries
from tests.support.servers import RedisServer, free_port, require, wait_for
from tests.testapp.models import Person


def redis_cli(*arguments):
    command = [require("redis-cli"), "--cluster", *map(str, arguments), "--cluster-yes"]
    subprocess.run(command, check=True, capture_output=True, timeout=120)


def start_cluster(stack, folder):
    def node(number):
        options = [
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            free_port(),
            "--cluster-node-timeout",
            "60000",
        ]
        return stack.enter_context(RedisServer(folder / str(number), *options))

    nodes = [node(number) for number in range(3)]
    redis_cli("create", *(f"127.0.0.1:{each.port}" for each in nodes))
    wait_for(
        lambda: all(each.client.execute_command("CLUSTER INFO")["cluster_state"] == "ok" for each in nodes)
    )
    return nodes


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield start_cluster(stack, tmp_path_factory.mktemp("cluster"))


@pytest.fixture(params=["cluster", "shards"])
def nodes(request, use_cache, tmp_path):
    with ExitStack() as stack:
        if request.param == "cluster":
            found = request.getfixturevalue("cluster")
            use_cache(with_second(django_redis(found[0].url)))
        else:
            found = [stack.enter_context(RedisServer(tmp_path / str(number))) for number in range(3)]
            urls = [each.url for each in found]
            use_cache(with_second(django_redis(urls, CLIENT_CLASS="django_redis.client.ShardClient")))
        for each in found:
            each.client.flushall()
        yield found


only_cluster = pytest.mark.parametrize("nodes", ["cluster"], indirect=True)


def test_reads_and_writes_span_the_nodes(nodes):
    people = PersonFactory.create_batch(40)
    books = BookFactory.create_batch(20, author=people[0])
    pks, errors = [person.pk for person in people], stats()["cache_errors"]

    def check():
        with scope():
            agree(lambda: Person.cache.get_many(pks), lambda: Person.objects.in_bulk(pks))
            relation_agrees(people[0], "books")

    check()
    Person.objects.update(age=1)
    check()
    with transaction.atomic():
        for each in (*people[:20], *books):
            each.save()
        people[-1].delete()
    check()
    Person.cache.write_back(pks[0], age=7)
    Person.cache.flush()
    check()
    call_command("autocache", "verify", "testapp.Person", stdout=StringIO())
    assert stats()["cache_errors"] == errors


def test_hot_rows_and_their_generation_spread_over_the_nodes(nodes):
    pks = [person.pk for person in PersonFactory.create_batch(90)]
    Person.cache.get_many(pks)
    for each in nodes:
        each.client.config_resetstat()
    for pk in pks:
        Person.cache.get(pk)
    hits = [each.client.info("stats")["keyspace_hits"] for each in nodes]
    assert sum(hits) == 3 * len(pks) and min(hits) > 0.12 * sum(hits)


@pytest.mark.parametrize("nodes", ["shards"], indirect=True)
def test_an_entry_is_where_the_sharded_client_looks(nodes, cached_person):
    assert all(cache.has_key(Person.cache.make_key(cached_person().pk)) for _ in range(10))


def test_one_node_hanging(nodes, cached_person, configure, clock):
    configure(SOCKET_TIMEOUT=0.5)
    people = [cached_person() for _ in range(6)]
    nodes[1].pause()
    try:
        for person in people:
            set_age(person, 1)
            assert age_of(person) == 1
    finally:
        nodes[1].resume()
    clock.advance(2)
    for person in people:
        resumes_with(person, 1)


@only_cluster
def test_a_slot_caught_in_mid_migration(nodes, cached_person):
    person = cached_person()
    ((source, key),) = [(each, key) for each in nodes for key in each.client.keys("*testapp_person:r:*")]
    target = next(each for each in nodes if each is not source)
    slot = source.client.execute_command("CLUSTER KEYSLOT", key)
    ids = {each: each.client.execute_command("CLUSTER MYID") for each in nodes}
    target.client.execute_command("CLUSTER SETSLOT", slot, "IMPORTING", ids[source])
    source.client.execute_command("CLUSTER SETSLOT", slot, "MIGRATING", ids[target])
    errors = stats()["cache_errors"]
    for age in (1, 2):
        set_age(person, age)
        row_agrees(Person, person.pk)
    assert target.client.execute_command("CLUSTER COUNTKEYSINSLOT", slot) == 1
    for leftover in source.client.execute_command("CLUSTER GETKEYSINSLOT", slot, 100):
        source.client.migrate("127.0.0.1", target.port, leftover, 0, 5000)
    for each in (target, source):
        each.client.execute_command("CLUSTER SETSLOT", slot, "NODE", ids[target])
    with queries(0):
        assert age_of(person) == 2
    assert stats()["cache_errors"] == errors


@only_cluster
def test_a_reshard_under_load(nodes, cached_person):
    people = [cached_person() for _ in range(60)]
    source, target = (each.client.execute_command("CLUSTER MYID") for each in nodes[:2])
    address, errors = f"127.0.0.1:{nodes[0].port}", stats()["cache_errors"]
    wait_for(
        lambda: (
            len({str(sorted(map(str, each.client.execute_command("CLUSTER", "SLOTS")))) for each in nodes})
            == 1
        )
    )
    options = ["--cluster-from", source, "--cluster-to", target, "--cluster-slots", 2500]
    options = [each.decode() if isinstance(each, bytes) else each for each in options]
    owned = nodes[0].client.dbsize()
    reshard = threading.Thread(target=redis_cli, args=("reshard", address, *options))
    reshard.start()
    age = 0
    while reshard.is_alive() or age < 2:
        age += 1
        for person in people:
            set_age(person, age)
            assert age_of(person) == age_of(person) == age
    assert nodes[0].client.dbsize() < owned
    assert stats()["cache_errors"] == errors
