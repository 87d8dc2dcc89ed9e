"""What the site's own code reads from Django's cache: a digest of each value, compared on every hit."""

import functools
import inspect
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.cache import caches
from django.core.cache.backends.base import BaseCache

from autocache_refs.entries.recording import (
    CacheKey,
    Recording,
    Refusal,
    read_watchers,
    recorded_by,
    recording,
)
from autocache_refs.internals.objects import redis_decoder
from autocache_refs.rendering.identity import NoIdentity, identity
from autocache_refs.store.backends import backend_class
from autocache_refs.store.generic import GenericStore
from autocache_refs.store.stores import store_for
from autocache_refs.support.keys import digest
from autocache_refs.support.logs import logger
from autocache_refs.support.resets import until_reset

_ABSENT = object()
_SETS = (pickle.EMPTY_SET + pickle.MEMOIZE, pickle.FROZENSET + pickle.MEMOIZE)
_HARMLESS = frozenset({"make_key", "validate_key", "make_and_validate_key", "get_backend_timeout", "close"})


def _digest(value: Any) -> str:
    """Raises NoIdentity."""
    if value is _ABSENT:
        return ""
    # Pickling is much the quicker, but each process pickles a set in an order of its own.
    with suppress(Exception):
        data = pickle.dumps(value, 5)
        if not any(mark in data for mark in _SETS):
            return digest(data, 12)
    return digest(identity(value, by_state=True), 12)


def _alias_of(backend: BaseCache) -> str | None:
    if "_autocache_alias" not in vars(backend):
        alike = []
        for alias in settings.CACHES:
            with suppress(Exception):
                own = caches[alias]
                if own is backend:
                    alike = [alias]
                    break
                # A module may have kept the instance of the thread that imported it.
                if type(own) is type(backend) and _place(own) == _place(backend):
                    alike.append(alias)
        vars(backend)["_autocache_alias"] = alike[0] if alike else None
    return vars(backend)["_autocache_alias"]  # type: ignore[no-any-return]


def _place(backend: BaseCache) -> list[Any]:
    found = vars(backend)
    where = [found.get(name) for name in ("_server", "_servers", "_dir", "_table")]
    return [backend.key_prefix, backend.version, backend.key_func, id(found.get("_lock")), *where]


def _note(active: Recording, backend: BaseCache, values: Mapping[str, Any], version: int | None) -> None:
    if (alias := _alias_of(backend)) is None:
        active.refuse(Refusal("it read from a cache that is not in CACHES", type(backend).__name__))
        return
    try:
        for key, value in values.items() if active.refusal is None else ():
            active.saw(
                CacheKey(alias, str(key), version, str(backend.make_key(key, version))), _digest(value)
            )
    except NoIdentity as error:
        active.refuse(Refusal("it read a value from Django's cache that cannot be compared", str(error)))


def _get(
    method: Any, backend: Any, active: Recording, key: Any, default: Any = None, version: Any = None
) -> Any:
    value = method(backend, key, _ABSENT, version)
    _note(active, backend, {key: value}, version)
    return default if value is _ABSENT else value


def _get_many(method: Any, backend: Any, active: Recording, keys: Any, version: Any = None) -> Any:
    found = method(backend, keys := list(keys), version=version)
    _note(active, backend, {key: found.get(key, _ABSENT) for key in keys}, version)
    return found


def _has_key(method: Any, backend: Any, active: Recording, key: Any, version: Any = None) -> bool:
    return _get(type(backend).get, backend, active, key, _ABSENT, version) is not _ABSENT


_READS: dict[str, Callable[..., Any]] = {"get": _get, "get_many": _get_many, "has_key": _has_key}
_PARAMETERS = frozenset({"key", "keys", "default", "version"})


def _watching(name: str, method: Any) -> Any:
    read = _READS.get(name)

    @functools.wraps(method)
    def call(backend: BaseCache, *args: Any, **kwargs: Any) -> Any:
        if read is not None and not hasattr(backend, "autocache_own"):
            for watcher in read_watchers:
                watcher()
        if (active := recording.get()) is None:
            return method(backend, *args, **kwargs)
        with recorded_by(None):
            if read is not None and kwargs.keys() <= _PARAMETERS:
                try:
                    return read(method, backend, active, *args, **kwargs)
                except Exception:
                    active.refuse(Refusal("Django's cache failed", lasting=False))
                    raise
            active.refuse(Refusal("it wrote to Django's cache", f"{name}()"))
            return method(backend, *args, **kwargs)

    call.autocache_watched = True  # type: ignore[attr-defined]
    return call


@until_reset
def watch_caches() -> None:
    for alias in settings.CACHES:
        try:
            kind = backend_class(alias)
        except Exception:  # nor can the site use it
            continue
        for name, method in inspect.getmembers_static(kind, inspect.isfunction):
            # Django's own are made of the others.
            composed = method is vars(BaseCache).get(name) and (
                name == "get_or_set" or inspect.iscoroutinefunction(method)
            )
            if not (name[0] == "_" or name in _HARMLESS or composed or hasattr(method, "autocache_watched")):
                setattr(kind, name, _watching(name, method))


class Values:
    """The keys that one entry read from one cache."""

    def __init__(self, alias: str, digests: Mapping[CacheKey, str]) -> None:
        self.alias, self.keys, self.digests = alias, list(digests), list(digests.values())
        self.full_keys = [key.full for key in digests]
        self.raw: list[bytes | None] | None = None  # what Redis held when they were last found unchanged

    def are_unchanged(self) -> bool:
        try:
            if (decode := _decoder(self.alias)) is None:
                return list(map(_digest, self._through_backend())) == self.digests
            # This also catches the local tier up, so that a hit takes one round trip in all.
            raw = store_for(self.alias).fetch(self.full_keys, ()).values
            if raw != self.raw:
                if [_digest(_ABSENT if each is None else decode(each)) for each in raw] != self.digests:
                    return False
                self.raw = raw
        except Exception:
            logger.debug("Values in the cache %r could not be compared.", self.alias, exc_info=True)
            return False
        return True

    def _through_backend(self) -> list[Any]:
        backend, store = caches[self.alias], store_for(self.alias)
        if all(str(backend.make_key(key.key, key.version)) == key.full for key in self.keys):
            found = {
                version: backend.get_many(
                    [key.key for key in self.keys if key.version == version], version=version
                )
                for version in {key.version for key in self.keys}
            }
            return [found[key.version].get(key.key, _ABSENT) for key in self.keys]
        # A page is looked up before the middleware that chooses the tenant has run.
        if not isinstance(store, GenericStore) or not type(backend).__module__.startswith("django.core."):
            raise LookupError("The keys are another tenant's, and the backend takes no others.")
        with store.backend() as plain:
            by_full_key = plain.get_many(self.full_keys)
        return [by_full_key.get(key, _ABSENT) for key in self.full_keys]


@until_reset
def _decoder(alias: str) -> Any:
    decode = redis_decoder(caches[alias])
    store: Any = store_for(alias)
    return decode if decode is not None and not isinstance(store, GenericStore) else None
