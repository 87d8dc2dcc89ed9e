from datetime import timedelta

import pytest
from django.core.cache import cache

from autocache_refs import CacheController
from tests.support.caches import django_redis, with_second
from tests.support.factories import PersonFactory
from tests.support.oracle import row_agrees
from tests.support.queries import queries
from tests.support.tenants import as_tenant
from tests.testapp.models import Cell, Country, Page, Person


def test_make_key():
    assert Person.cache.make_key("27") == Person.cache.make_key(27) == "testapp:Person:27"
    assert Country.cache.make_key("1:cities") == "testapp:Country:1%3Acities"
    assert Cell.cache.make_key(("a,1", 2)) == "testapp:Cell:a%2C1,2"


def test_timeouts():
    assert Person.cache.timeout == CacheController.DEFAULT_TIMEOUT == 3600
    assert Page.cache.timeout == 120
    assert CacheController(timeout=timedelta(minutes=1)).timeout == 60
    assert CacheController(timeout=None).timeout is None


@pytest.mark.parametrize(("timeout", "lowest", "highest"), [(1000, 970, 1000), (None, -1, -1)])
def test_the_backend_is_given_the_timeout(on_redis, configure, timeout, lowest, highest):
    configure(MODELS={"testapp.Person": {"timeout": timeout}})
    pks = [person.pk for person in PersonFactory.create_batch(20)]
    Person.cache.get_many(pks)
    lifetimes = {on_redis.client.ttl(f":1:{Person.cache.make_key(pk)}") for pk in pks}
    assert lowest <= min(lifetimes) <= max(lifetimes) <= highest
    assert timeout is None or len(lifetimes) > 1  # jitter


def test_an_entry_expires(any_cache, clock):
    person = PersonFactory()
    row_agrees(Person, person.pk)
    clock.advance(3400)
    with queries(0):
        Person.cache.get(person.pk)
    clock.advance(201)
    with queries(1):
        Person.cache.get(person.pk)


def test_a_timeout_of_zero_stores_nothing(each_store, configure):
    configure(MODELS={"testapp.*": {"timeout": 0}})
    person = PersonFactory()
    with queries(2):
        assert Person.cache.get(person.pk) == Person.cache.get(person.pk)


def test_an_overridden_make_key_scopes_entries_and_writes_reach_them_all(any_cache):
    page = Page.objects.create(slug="one")
    for slug in ("one", "two"):
        Page.objects.filter(pk=page.pk).update(slug=slug)
        for name in "ab":
            with as_tenant(name):
                for expected in (2, 0):
                    with queries(expected):
                        assert Page.cache.get(page.pk).slug == Page.cache.get(slug=slug).slug == slug


def test_an_overridden_make_key_is_the_real_key(each_store, monkeypatch):
    monkeypatch.setattr(type(Page.cache), "make_key", lambda self, pk: f"v2.{self.model.__name__}.{pk:d}")
    page = Page.objects.create(slug="one")
    Page.cache.get(str(page.pk))
    assert cache.get(f"v2.Page.{page.pk}")
    assert Page.cache.get(slug="one") == page


def test_colliding_keys_do_not_swap_answers(each_store, monkeypatch):
    monkeypatch.setattr(type(Page.cache), "make_key", lambda self, pk: "same")
    pages = [Page.objects.create(slug=slug) for slug in "ab"]
    assert [Page.cache.get(page.pk) for page in pages * 2] == pages * 2
    assert list(Page.cache.get_many([page.pk for page in pages]).values()) == pages


@pytest.mark.parametrize(
    "options",
    [
        {"SERIALIZER": "django_redis.serializers.json.JSONSerializer"},
        {"SERIALIZER": "django_redis.serializers.msgpack.MSGPackSerializer"},
        {"COMPRESSOR": "django_redis.compressors.zlib.ZlibCompressor"},
        {"CONNECTION_POOL_KWARGS": {"decode_responses": True, "protocol": 3}},
        {"CLIENT_CLASS": "django_redis.client.HerdClient"},
    ],
)
def test_backend_options(use_cache, redis_server, options):
    redis_server.client.flushall()
    use_cache(
        with_second({**django_redis(f"{redis_server.url}/3", **options), "KEY_PREFIX": "p", "VERSION": 4})
    )
    person = PersonFactory(last_seen="2020-01-01T00:00Z")
    row_agrees(Person, person.pk)
    assert cache.has_key(Person.cache.make_key(person.pk))
    assert all(
        key.startswith((b"p:", b"second:"))
        for key in cache.client.get_client().execute_command("KEYS", "*", NEVER_DECODE=1)
    )
    person.save()
    with queries(1):
        Person.cache.get(person.pk)


def test_two_versions_invalidate_each_other(each_store, settings):
    person = PersonFactory()
    original = settings.CACHES
    row_agrees(Person, person.pk)
    settings.CACHES = with_second({**original["default"], "VERSION": 2})
    Person.objects.filter(pk=person.pk).update(age=2)
    settings.CACHES = original
    assert Person.cache.get(person.pk).age == 2
