"""Finding out that a server is part of a cluster, whatever it says at first."""

import pytest

from autocache_refs.store.stores import store_for
from tests.faults.helpers import age_of, follows_writes, resumes_with, set_age
from tests.faults.proxy import RedisProxy
from tests.faults.test_several_nodes import cluster  # noqa: F401
from tests.support.caches import django_redis, with_second
from tests.support.servers import RedisServer, free_port, wait_for
from tests.testapp.models import Person


@pytest.fixture
def nodes(cluster):  # noqa: F811
    for node in cluster:
        node.client.flushall()
    return cluster


@pytest.mark.parametrize("code", ["BUSY", "LOADING", "NOAUTH", "TRYAGAIN", "CLUSTERDOWN", "NOPERM", "ERR"])
def test_an_error_at_first_contact(nodes, use_cache, cached_person, clock, code):
    with RedisProxy(nodes[0].port, {"*": f"{code} not now"}) as proxy:
        use_cache(with_second(django_redis(proxy.url)))
        person = cached_person()
        proxy.errors.clear()
        clock.advance(2)
        resumes_with(person, 0)
        follows_writes(person)
        assert len(store_for("default").topology.primaries()) == 3


@pytest.mark.parametrize("denied", ["-cluster", "-@scripting", "-info"])
def test_with_fewer_rights(nodes, use_cache, cached_person, denied):
    for node in nodes:
        node.client.execute_command("ACL", "SETUSER", "site", "on", ">word", "~*", "+@all", denied)
    use_cache(with_second(django_redis(nodes[0].url.replace("//", "//site:word@"))))
    person = cached_person()
    follows_writes(person)
    Person.cache.write_back(person.pk, age=50)
    Person.cache.flush()
    assert age_of(person) == 50
    assert not any(node.client.keys("*dirty*") for node in nodes)
    assert store_for("default").spread > 1


@pytest.mark.parametrize("backend", ["cache.ValkeyCache", "cluster_cache.cache.ClusterValkeyCache"])
def test_through_django_valkey(nodes, use_cache, cached_person, backend):
    use_cache(with_second({"BACKEND": f"django_valkey.{backend}", "LOCATION": nodes[0].url}))
    follows_writes(cached_person())
    assert len(store_for("default").topology.primaries()) == 3


def test_a_server_that_becomes_a_cluster_and_then_stands_alone_again(
    own_redis, cached_person, clock, spawn, tmp_path
):
    person = cached_person()
    own_redis.kill()
    options = ("--cluster-enabled", "yes", "--cluster-port", free_port())
    with RedisServer(tmp_path / "node", *options, port=own_redis.port) as node:
        node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        wait_for(lambda: node.client.execute_command("CLUSTER INFO")["cluster_state"] == "ok")
        newcomer, read = spawn(), f"Person.cache.get({person.pk}).age"
        assert newcomer(read) == 0
        Person.objects.update(age=1)
        assert newcomer(read) == 1
        clock.advance(2)
        resumes_with(person, 1)
    own_redis.start()
    for age in (2, 3):
        set_age(person, age)
        clock.advance(2)
        resumes_with(person, age)
    assert store_for("default").spread == 1
