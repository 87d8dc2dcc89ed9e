"""A store on any Django cache backend, through its public methods."""

import base64
import math
import os
import pickle
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from time import monotonic, sleep, time
from typing import Any, cast

from django.core.cache.backends.base import BaseCache
from django.core.cache.backends.dummy import DummyCache
from django.core.cache.backends.filebased import FileBasedCache
from django.core.cache.backends.locmem import LocMemCache
from django.core.cache.backends.memcached import BaseMemcachedCache, PyMemcacheCache
from django.core.files import locks
from django.utils.module_loading import import_string

from autocache_refs.store.backends import backend_class, build
from autocache_refs.store.base import (
    MAX_IDLE_SECONDS,
    Claim,
    Fetched,
    Item,
    Refused,
    Store,
    Tokens,
    guarded,
    in_waves,
    stamp_lifetime,
)
from autocache_refs.store.entry import checksum
from autocache_refs.support.keys import digest

HELD = "held"
DROPPED = "dropped"
DROP_ATTEMPTS = 3
# Stamps past this many are created in one batch, though that can replace another reader's.
MAX_ADDS = 4
COMPRESS_FROM = 16 * 1024
MEMCACHED_MAX_VALUE = 1_000_000
# What a backend raises when it reached a value and cannot deserialise it.
DAMAGE = (pickle.UnpicklingError, zlib.error, ValueError, EOFError, ImportError, AttributeError, LookupError)


def _unchanged(key: str, *args: Any, **kwargs: Any) -> str:
    return key if len(key) <= 250 else digest(key)


def _to_text(data: bytes) -> str:
    """Text passes through every serializer; bytes do not pass through JSON."""
    if len(data) < COMPRESS_FROM:
        return "p" + base64.b64encode(data).decode()
    return "z" + base64.b64encode(zlib.compress(data, 1)).decode()


def _from_text(text: Any) -> bytes | None:
    try:
        data = base64.b64decode(text[1:])
        return zlib.decompress(data) if text[0] == "z" else data
    except (TypeError, ValueError, LookupError, zlib.error):
        return None


def _token(value: Any) -> bytes | None:
    return value.encode() if isinstance(value, str) and value.startswith("t:") else None


def _is_live(claim: Any) -> bool:
    return isinstance(claim, float) and time() < claim


class GenericStore(Store):
    def __init__(self, alias: str) -> None:
        super().__init__(alias)
        self.backend_class = kind = backend_class(alias)
        self.can_fail = not issubclass(kind, LocMemCache | DummyCache)
        self.max_value = MEMCACHED_MAX_VALUE if issubclass(kind, BaseMemcachedCache) else math.inf
        # Django's pylibmc backend does not look at what a deletion returns, and others are unknown.
        self.may_hide_errors = (
            self.can_fail and not self.in_database and kind not in (PyMemcacheCache, FileBasedCache)
        )
        if not self.can_fail or self.in_database or issubclass(kind, FileBasedCache):
            self.breaker.slow_after = math.inf  # SOCKET_TIMEOUT is no measure for these
        self._idle: list[tuple[BaseCache, float]] = []

    @contextmanager
    def backend(self) -> Iterator[BaseCache]:
        """A backend instance for one caller at a time. One that failed is not used again."""
        try:
            backend, last_used = self._idle.pop()
        except IndexError:
            backend = self._connect()
        else:
            if monotonic() - last_used > MAX_IDLE_SECONDS:
                backend.close()
        yield backend
        self._idle.append((backend, monotonic()))

    def _connect(self) -> BaseCache:
        """The site's backend, but taking full keys and hiding as few errors as it can."""
        options = dict(self.params.get("OPTIONS", {}))
        if "IGNORE_EXCEPTIONS" in options:
            options["IGNORE_EXCEPTIONS"] = False
        if issubclass(self.backend_class, PyMemcacheCache):
            for name in ("timeout", "connect_timeout"):
                options[name] = min(options.get(name) or math.inf, self.config.SOCKET_TIMEOUT)
            # By default pymemcache silently skips a server that has just failed, then moves its keys.
            options |= {"ignore_exc": False, "default_noreply": False}
            options |= {"retry_attempts": 2**62, "retry_timeout": -1}
        backend: Any = build(self.alias, OPTIONS=options, KEY_FUNCTION=_unchanged)
        if not isinstance(import_string(self.params["BACKEND"]), type):
            backend = copy(backend)  # a function may hand out an instance that the site uses too
        backend.make_key = backend.make_and_validate_key = _unchanged
        backend.autocache_own = True  # so that its reads are not taken for the site's
        return cast(BaseCache, backend)

    def can_write(self) -> bool:
        return True

    def add(self, backend: BaseCache, key: str, value: Any, timeout: int | None) -> bool:
        return backend.add(key, value, timeout)

    def _claim(self, backend: BaseCache, key: str) -> bool:
        # Some backends count whole seconds, so a claim outlives its deadline and carries it.
        key, timeout = self._claim_key(key), self.config.FILL_TIMEOUT
        deadline, lifetime = time() + timeout, math.ceil(timeout) + 1
        if self.add(backend, key, deadline, lifetime):
            return True
        lapsed = backend.get(key)
        # Those who find the same lapsed claim compete for its succession.
        if (
            lapsed is None
            or _is_live(lapsed)
            or not self.add(backend, f"{key}:{digest(repr(lapsed), 4)}", 1, lifetime)
        ):
            return False
        backend.set(key, deadline, lifetime)
        return True

    def _claim_key(self, key: str) -> str:
        return f"{self.prefix}fill:{digest(key)}"

    @guarded()
    def fetch(self, keys: Sequence[str], stamps: Sequence[str]) -> Fetched:
        stamp_keys = [self.prefix + stamp for stamp in stamps]
        found = self._get_many([*keys, *stamp_keys])
        values = [_from_text(found[key]) if key in found else None for key in keys]
        return Fetched(values, [_token(found.get(key)) for key in stamp_keys])

    def _get_many(self, keys: list[str]) -> dict[str, Any]:
        with self.backend() as backend:
            try:
                return backend.get_many(keys)
            except DAMAGE:
                return {key: value for key in keys if (value := _get_or_discard(backend, key)) is not None}

    @guarded()
    def take(self, stamps: Sequence[str], timeout: float | None, claim: Claim | None) -> tuple[Tokens, bool]:
        keys = [self.prefix + stamp for stamp in stamps]
        writable = self.can_write()
        found = self._get_many_if_won(keys, claim) if claim and writable else self._get_many(keys)
        if found is None:
            return [None] * len(keys), False
        missing = [key for key in keys if found.get(key) != HELD and not _token(found.get(key))]
        if missing and writable:
            token = "t:" + os.urandom(8).hex()
            lifetime = stamp_lifetime(timeout)
            with self.backend() as backend:
                added = [key for key in missing[:MAX_ADDS] if key not in found]
                batch = dict.fromkeys(set(missing).difference(added), token)
                lost = [key for key in added if not self.add(backend, key, token, lifetime)]
                lost += (batch and backend.set_many(batch, lifetime)) or []
            found |= dict.fromkeys(missing, token) | dict.fromkeys(lost)
            found |= self._get_many(lost) if lost else {}
        return [_token(found.get(key)) for key in keys], True

    def _get_many_if_won(self, keys: list[str], claim: Claim) -> dict[str, Any] | None:
        with self.backend() as backend:
            if not self._claim(backend, claim.key):
                return None
        found = self._get_many([claim.key, *keys])
        if checksum(_from_text(found.get(claim.key))) == claim.seen:
            return found
        with self.backend() as backend:
            backend.delete(self._claim_key(claim.key))
        return None

    @guarded()
    def put(self, items: Sequence[Item], claimed: str | None) -> None:
        if not self.can_write():
            return
        texts = {item.key: text for item in items if len(text := _to_text(item.data)) <= self.max_value}
        with self.backend() as backend:
            if texts:
                # Each entry carries its own expiry, so the longest timeout serves for the batch.
                longest = max(math.inf if item.timeout is None else item.timeout for item in items)
                backend.set_many(texts, None if longest == math.inf else math.ceil(longest))
            if claimed is not None:
                backend.delete(self._claim_key(claimed))

    @guarded()
    def is_claimed(self, key: str) -> bool:
        key = self._claim_key(key)
        return _is_live(self._get_many([key]).get(key))

    @guarded(urgent=True)
    def hold(self, stamps: Sequence[str], holder: str) -> None:
        with self.backend() as backend:
            for wave in in_waves(stamps):
                holds = {self.prefix + stamp: HELD for stamp in wave}
                if backend.set_many(holds, math.ceil(self.config.HOLD_TIMEOUT)):
                    raise Refused("it did not store a hold.")

    @guarded(urgent=True)
    def release(self, stamps: Sequence[str], holder: str) -> None:
        with self.backend() as backend:
            for wave in in_waves(stamps):
                keys = [self.prefix + stamp for stamp in wave]
                if self.may_hide_errors:
                    self._overwrite(backend, keys)
                backend.delete_many(keys)

    def _overwrite(self, backend: BaseCache, keys: list[str]) -> None:
        """See that the tokens are gone. A deleted key looks the same as an error that was hidden."""
        earlier: dict[str, Any] = {}
        for _ in range(DROP_ATTEMPTS):
            backend.set_many(dict.fromkeys(keys, DROPPED), math.ceil(self.config.HOLD_TIMEOUT))
            found = backend.get_many(keys) or {}
            # A reader may have made a new token already. It is known to be new if it follows another.
            keys = [
                key
                for key in keys
                if found.get(key) is None
                or (_token(found[key]) and earlier.setdefault(key, found[key]) == found[key])
            ]
            if not keys:
                return
        raise ConnectionError("An invalidation could not be read back, though the backend reported no error.")

    @guarded(patient=True)
    def add_totals(self, counts: dict[str, int]) -> None:
        with self.backend() as backend:
            for _ in range(20):  # past that, a lost count is better than a stalled worker
                if self._claim(backend, self.totals_key):
                    break
                sleep(0.005)
            backend.set(self.totals_key, dict(self._totals() + Counter(counts)), None)
            backend.delete(self._claim_key(self.totals_key))

    @guarded(patient=True)
    def totals(self) -> dict[str, int]:
        return self._totals()

    def _totals(self) -> Counter[str]:
        found = self._get_many([self.totals_key]).get(self.totals_key)
        return Counter(found if isinstance(found, dict) else {})


def _get_or_discard(backend: BaseCache, key: str) -> Any:
    try:
        return backend.get(key)
    except DAMAGE:
        backend.delete(key)
        return None


class FileStore(GenericStore):
    def add(self, backend: BaseCache, key: str, value: Any, timeout: int | None) -> bool:
        """The file backend's own `add` lets two callers both succeed."""
        folder = os.path.abspath(self.params["LOCATION"])
        os.makedirs(folder, 0o700, exist_ok=True)
        with open(os.path.join(folder, "autocache.lock"), "ab") as file:
            locks.lock(file, locks.LOCK_EX)
            return backend.add(key, value, timeout)
