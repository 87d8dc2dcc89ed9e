"""Backends that are not Django's own as it ships them: Valkey's, subclasses and functions."""

from contextlib import suppress
from io import StringIO

import pytest
from django.core.cache import caches
from django.core.cache.backends.locmem import LocMemCache
from django.core.cache.backends.memcached import PyMemcacheCache
from django.core.cache.backends.redis import RedisCache
from django.core.management import call_command
from django.utils.module_loading import import_string
from django_redis.client import DefaultClient
from django_valkey.client import DefaultClient as ValkeyClient

from autocache_refs.models import PendingInvalidation
from autocache_refs.store.generic import GenericStore
from autocache_refs.store.stores import store_for
from tests.faults.helpers import age_of, follows_writes, resumes_with, set_age
from tests.faults.test_failover import start  # noqa: F401
from tests.support.caches import caches_for, with_second
from tests.support.queries import queries
from tests.support.servers import Server, free_port, require
from tests.support.tenants import as_tenant
from tests.testapp.models import Person, tenant

VALKEY = "django_valkey.cache.ValkeyCache"
ASYNC_VALKEY = "django_valkey.async_cache.cache.AsyncValkeyCache"


def valkey(location, backend=VALKEY, **options):
    return with_second({"BACKEND": backend, "LOCATION": location, "OPTIONS": options})


@pytest.mark.parametrize("backend", [VALKEY, ASYNC_VALKEY])
def test_valkey_has_a_local_tier_and_needs_no_redis_py(own_redis, use_cache, cached_person, spawn, backend):
    use_cache(valkey(own_redis.url.replace("redis:", "valkey:"), backend))
    person, other = cached_person(), spawn()
    follows_writes(person)
    assert store_for("default").tier.used
    assert other(f"Person.objects.filter(pk={person.pk}).update(age=40)") == 1
    assert other(f"Person.cache.get({person.pk}).age") == age_of(person) == 40
    assert other("[name for name in sys.modules if name in ('redis', 'hiredis')]") == []


def test_valkey_hanging_with_exceptions_ignored(own_redis, use_cache, cached_person, settings, clock):
    settings.DJANGO_VALKEY_IGNORE_EXCEPTIONS, settings.AUTOCACHE = True, {}
    use_cache(valkey(own_redis.url))
    person = cached_person()
    assert store_for("default").topology.node.options["socket_timeout"] == 0.3
    own_redis.pause()
    set_age(person, 1)
    assert age_of(person) == 1 and PendingInvalidation.objects.exists()
    own_redis.resume()
    clock.advance(2)
    resumes_with(person, 1)


def test_a_process_with_the_generic_store_on_the_same_valkey(own_redis, use_cache, cached_person, clock):
    """As release 0.1.0 is, during a rolling deploy."""
    use_cache(valkey(own_redis.url))
    person, older, store = cached_person(), GenericStore("default"), store_for("default")
    older.add_totals({"testapp.Person local_hits": 1})
    assert store.tier.used and store.totals() == {}
    clock.advance(1)
    age_of(person)
    assert not store.tier.used
    stamps = [key.decode().removeprefix(store.prefix) for key in own_redis.client.keys("*person:r:*")]
    older.drop(stamps)
    with queries(1):
        age_of(person)
    store.publish()
    assert store.totals()


def test_valkey_shards(start, use_cache, cached_person):  # noqa: F811
    use_cache(valkey([start().url for _ in range(2)], CLIENT_CLASS="django_valkey.client.ShardClient"))
    follows_writes(cached_person())
    assert all(caches["default"].has_key(Person.cache.make_key(cached_person().pk)) for _ in range(10))


@pytest.mark.parametrize(
    ("backend", "client"),
    [(VALKEY, "client.SentinelClient"), (ASYNC_VALKEY, "async_cache.client.AsyncSentinelClient")],
)
def test_valkey_sentinel(own_redis, use_cache, cached_person, tmp_path, backend, client):
    port, config = free_port(), tmp_path / "sentinel.conf"
    config.write_text(f"port {port}\nbind 127.0.0.1\nsentinel monitor cache 127.0.0.1 {own_redis.port} 1\n")
    with Server([require("redis-server"), config, "--sentinel"], port, cwd=tmp_path):
        options = {"CLIENT_CLASS": f"django_valkey.{client}", "SENTINELS": [("127.0.0.1", port)]}
        use_cache(valkey(f"valkey://cache/0?client_name=site{port}", backend, **options))
        follows_writes(cached_person())
        assert store_for("default").tier.used


class InMakeKey:
    def make_key(self, key, *args, **kwargs):
        return super().make_key(f"{tenant.get()}:{key}", *args, **kwargs)


class InValidation:
    def make_and_validate_key(self, key, version=None):
        return super().make_and_validate_key(f"{tenant.get()}:{key}", version)


class InPrefix:
    key_prefix = property(lambda self: str(tenant.get()), lambda self, value: None)


class TenantClient(InMakeKey, DefaultClient):
    pass


class TenantValkeyClient(InMakeKey, ValkeyClient):
    pass


Custom = None


def tenants_are_apart(person):
    store = store_for("default")
    assert store.keys_vary and store.prefix == ":1:autocache:"
    for age in (1, 2):
        with as_tenant("north"):
            set_age(person, age)
        for name in ("north", "south"):
            with as_tenant(name):
                assert name in store.full_key("key")
                with queries(1):
                    assert age_of(person) == age_of(person) == age


@pytest.mark.parametrize("mixin", [InMakeKey, InValidation, InPrefix])
@pytest.mark.parametrize("name", ["locmem", "file", "database", "memcached", "redis"])
def test_a_subclass_that_puts_the_tenant_in_its_keys(
    request, use_cache, cached_person, monkeypatch, name, mixin
):
    use_cache(name)
    default = caches_for(name, request.getfixturevalue)["default"]
    monkeypatch.setitem(globals(), "Custom", type("Custom", (mixin, import_string(default["BACKEND"])), {}))
    use_cache(with_second({**default, "BACKEND": f"{__name__}.Custom"}))
    tenants_are_apart(cached_person())
    assert store_for("default").full_key("key") == caches["default"].make_and_validate_key("key")


@pytest.mark.parametrize(
    ("backend", "client"), [("django_redis.cache.RedisCache", "TenantClient"), (VALKEY, "TenantValkeyClient")]
)
def test_a_client_class_that_does(on_redis, use_cache, cached_person, backend, client):
    use_cache(valkey(on_redis.url, backend, CLIENT_CLASS=f"{__name__}.{client}"))
    tenants_are_apart(cached_person())
    assert store_for("default").full_key("key") == caches["default"].client.make_key("key")


def test_stock_backends_keep_the_fast_keys(any_cache):
    assert not store_for("default").keys_vary


def build_redis(location, params):
    return RedisCache(location, params)


SHARED = LocMemCache("shared", {"KEY_PREFIX": "own"})


def hand_out_shared(location, params):
    return SHARED


@pytest.mark.parametrize(("function", "private"), [("build_redis", False), ("hand_out_shared", True)])
def test_a_function_as_backend(on_redis, use_cache, cached_person, function, private):
    SHARED.clear()
    use_cache(with_second({"BACKEND": f"{__name__}.{function}", "LOCATION": on_redis.url}))
    person = cached_person()
    follows_writes(person)
    assert caches["default"].has_key(Person.cache.make_key(person.pk))
    output = StringIO()
    call_command("check", deploy=True, tags=["caches"], stdout=output, stderr=output)
    assert ("autocache_refs.W001" in output.getvalue()) == private


class Quiet(PyMemcacheCache):
    """Answers as an empty cache would to whatever is in `failing`."""

    failing = ()

    def get_many(self, *args):
        return {} if "get" in self.failing else super().get_many(*args)

    def set_many(self, *args):
        return None if "set" in self.failing else super().set_many(*args)

    def delete_many(self, *args):
        with suppress(OSError):
            return None if "delete" in self.failing else super().delete_many(*args)


@pytest.mark.parametrize("failing", ["", "delete", "set delete", "get set delete"])
def test_a_backend_that_hides_its_errors(
    use_cache, memcached_server, cached_person, monkeypatch, clock, failing
):
    use_cache("memcached")
    use_cache(with_second({"BACKEND": f"{__name__}.Quiet", "LOCATION": f"127.0.0.1:{memcached_server.port}"}))
    person = cached_person()
    with monkeypatch.context() as patch:
        patch.setattr(Quiet, "failing", failing)
        set_age(person, 1)
    assert PendingInvalidation.objects.exists() == ("set" in failing)
    clock.advance(2)
    resumes_with(person, 1)
