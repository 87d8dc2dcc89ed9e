"""The store that serves each alias of CACHES."""

from contextlib import suppress
from time import monotonic

from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.filebased import FileBasedCache

from autocache_refs.store.backends import backend_class
from autocache_refs.store.base import Store, StoreError
from autocache_refs.store.database import DatabaseStore
from autocache_refs.store.generic import FileStore, GenericStore
from autocache_refs.store.redis.store import RedisStore
from autocache_refs.support.resets import on_reset

# By name, since none of these packages need be installed.
REDIS_BACKENDS = {
    "django.core.cache.backends.redis.RedisCache",
    "django_redis.cache.RedisCache",
    "django_valkey.base.BaseValkeyCache",
}

open_stores: dict[str, Store] = {}
on_reset(open_stores.clear)


def store_for(alias: str) -> Store:
    """Opens no connection."""
    return open_stores.get(alias) or open_stores.setdefault(alias, _store_class(alias)(alias))


def _store_class(alias: str) -> type[Store]:
    backend = backend_class(alias)
    if any(f"{base.__module__}.{base.__name__}" in REDIS_BACKENDS for base in backend.__mro__):
        return RedisStore
    if issubclass(backend, DatabaseCache):
        return DatabaseStore
    return FileStore if issubclass(backend, FileBasedCache) else GenericStore


def publish_if_due() -> None:
    """For the stores that cannot publish along with other commands."""
    for store in list(open_stores.values()):
        if not store.publishes_unasked and monotonic() >= store.publish_at:
            with suppress(StoreError):
                store.publish()


def publish_all() -> None:
    for store in list(open_stores.values()):
        with suppress(StoreError):
            store.publish()
