import asyncio
import subprocess
import sys

import httpx
import pytest
from prometheus_client import CollectorRegistry, generate_latest, make_asgi_app
from prometheus_client.parser import text_string_to_metric_families

import autocache_refs
from autocache_refs.prometheus import COUNTERS, TIERS, AutocacheCollector
from autocache_refs.support.counters import ALIASES, NAMES
from tests.support.factories import PersonFactory
from tests.testapp.models import Person, Publisher

PERSON = {"backend": "default", "model": "testapp.Person"}


class Scrape:
    def __init__(self, text):
        families = text_string_to_metric_families(text)
        self.samples = [sample for family in families for sample in family.samples]

    def __call__(self, name, **labels):
        found = [s.value for s in self.samples if (s.name, s.labels) == (f"autocache_{name}", labels)]
        assert len(found) < 2
        return found[0] if found else None

    def counters(self):
        return [s for s in self.samples if s.name.startswith("autocache_") and s.name.endswith("_total")]


@pytest.fixture
def registry(committed):
    registry = CollectorRegistry(auto_describe=True)
    registry.register(AutocacheCollector())
    return registry


@pytest.fixture
def scrape(registry):
    return lambda: Scrape(generate_latest(registry).decode())


def test_every_count_is_exported(any_cache, scrape):
    assert {*COUNTERS, *(f"{tier}_hits" for tier in TIERS)} - set(ALIASES) == set(NAMES)
    pk = PersonFactory().pk
    for _ in range(3):
        Person.cache.get(pk)
    Publisher.objects.create()
    found, counts = scrape(), autocache_refs.stats()["namespaces"]["testapp.Person"]

    assert sum(found("hits_total", **PERSON, tier=tier) for tier in TIERS) == 2
    assert found("misses_total", **PERSON) == 1
    for key in (*COUNTERS, *ALIASES):
        assert found(f"{key.removeprefix('cache_')}_total", **PERSON) == counts[key]
    assert found("misses_total", backend="second", model="testapp.Tag") == 0
    assert found("delete_calls_total", backend="default", model="testapp.Publisher") == 1
    assert found("mode", **PERSON, mode="writearound") == found("up", backend="default") == 1
    assert found("undelivered_invalidations", backend="default") == 0
    assert bool(found("worker_local_bytes", **PERSON)) is ("redis" in any_cache)


def test_whichever_worker_answers_the_counters_are_the_same(on_redis, serve, scrape):
    pk = PersonFactory().pk
    site = serve()
    site.get("/plain/people/", params={"pks": [pk, pk, pk]})
    site.get("/metrics")
    Person.cache.get(pk)
    here, there = scrape(), Scrape(site.get("/metrics").text)
    assert here.counters() == there.counters()
    assert here("misses_total", **PERSON) == 1
    assert [here("hits_total", **PERSON, tier=tier) for tier in TIERS] == [2, 1, 0]


@pytest.mark.databases
def test_a_cache_that_is_down_has_no_counters_and_fails_no_scrape(own_redis, scrape):
    assert scrape().counters()
    own_redis.kill()
    PersonFactory()
    found = scrape()
    assert found("up", backend="default") == 0
    assert found("undelivered_invalidations", backend="default") > 0
    assert not found.counters()


def test_a_cache_that_hangs_fails_no_scrape(own_redis, configure, scrape):
    configure(SOCKET_TIMEOUT=0.05)
    own_redis.pause()
    assert scrape()("up", backend="default") == 0


def test_an_alias_stays_one_label(use_cache, settings, configure, scrape):
    use_cache("locmem")
    alias = 'a"} 1\n\\b'
    settings.CACHES = {**settings.CACHES, alias: settings.CACHES["default"]}
    configure(MODELS={"testapp.Person": {"backend": alias}})
    assert scrape()("misses_total", backend=alias, model="testapp.Person") == 0


def test_the_clients_own_asgi_app(on_redis, registry):
    async def get():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(make_asgi_app(registry))) as client:
            return await client.get("http://testserver/")

    assert Scrape(asyncio.run(get()).text)("undelivered_invalidations", backend="default") == 0


STARTUP = """
import sys, django
django.setup()
import autocache_refs.admin, tests.urls
print(sorted({"prometheus_client", "debug_toolbar"} & set(sys.modules)))

from prometheus_client import REGISTRY
from autocache_refs.prometheus import AutocacheCollector
from autocache_refs.store.stores import open_stores
open_stores.clear()
REGISTRY.register(AutocacheCollector())
print(list(open_stores), "debug_toolbar" in sys.modules)
"""


def test_neither_package_is_imported_unasked_and_registering_opens_nothing(child_env):
    done = subprocess.run([sys.executable, "-c", STARTUP], env=child_env(), capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[]", "[] False"], done.stderr
