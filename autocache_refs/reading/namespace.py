"""One controller's options, store, counters and keys."""

import random
from collections.abc import Callable
from typing import Any

from django.db.models import Model

from autocache_refs.schema.options import Mode, Options, check_backend
from autocache_refs.schema.values import Unnameable, name_of
from autocache_refs.store.local import Partition
from autocache_refs.store.stores import store_for
from autocache_refs.support.counters import counters_for
from autocache_refs.support.keys import MAX_KEY_LENGTH, digest

# Entries filled together should not all expire together.
JITTER = 0.025


class Lookup(str):
    """Stands in for the pk in `make_key` when an entry is not about one, as in "email=a@example.org"."""


def default_key(model: type[Model], pk: Any) -> str:
    meta = model._meta
    if isinstance(pk, Lookup):
        return f"{meta.app_label}:{meta.object_name}:{pk}"
    try:
        name = name_of(meta.pk_fields, pk_parts(model, pk))
    except Unnameable:
        meta.pk.get_prep_value(pk)  # raises what the ORM would
        raise ValueError(f"{pk!r} is not a primary key of {meta.label}.") from None
    return f"{meta.app_label}:{meta.object_name}:{name}"


def pk_parts(model: type[Model], pk: Any) -> tuple[Any, ...]:
    size = len(model._meta.pk_fields)
    if size == 1:
        return (pk,)
    if not isinstance(pk, tuple | list) or len(pk) != size:
        raise Unnameable
    return tuple(pk)


class Namespace:
    def __init__(self, model: type[Model], options: Options, make_key: Callable[[Any], str] | None) -> None:
        """`make_key` is the controller's, if it has been overridden."""
        check_backend(model, options)
        self.model, self.options, self.make_key = model, options, make_key
        self.label = model._meta.label
        self.off = options.mode is Mode.OFF or options.timeout == 0
        self.store = store = store_for(options.backend)
        self.counters = counters_for(self.label, options.backend)
        # Keys that depend on who is asking mean tenants, whose context other threads do not have.
        self.keys_vary = store.keys_vary or make_key is not None
        self._head = default_key(model, Lookup())
        self._full_head = None if self.keys_vary or not self._head.isascii() else store.full_key(self._head)
        self._room = MAX_KEY_LENGTH - len(self._head)
        self.partition: Partition | None = None
        if store.tier is not None and options.promotion != "never" and options.mode is not Mode.MIRROR:
            limits = {name: getattr(options, name) for name in ("size", "max_age", "promotion", "eviction")}
            self.partition = store.tier.add(self.label, Partition(store.tier, self.counters, **limits))

    def head_for(self, length: int, suffix: str) -> str | None:
        """What comes before the name in a full key, if that is all there is to making one."""
        return self._full_head if length + len(suffix) <= self._room else None

    def key(self, pk: Any, name: str, suffix: str) -> str:
        """The full backend key. `name` is the pk's name, and `suffix` is safe in a key."""
        if (head := self.head_for(len(name), suffix)) is not None:
            return f"{head}{name}{suffix}"
        if self.make_key is None:
            return self.store.full_key(f"{self._head}{name}{suffix}")
        if not isinstance(pk, Lookup):
            parts = zip(self.model._meta.pk_fields, pk_parts(self.model, pk), strict=True)
            values = tuple(field.to_python(value) for field, value in parts)
            return self.store.full_key(f"{self.make_key(values if len(values) > 1 else values[0])}{suffix}")
        try:
            return self.store.full_key(f"{self.make_key(pk)}{suffix}")
        except (TypeError, ValueError, AttributeError):
            raise Unnameable from None  # an override that only takes real pks

    def timeout(self) -> float | None:
        timeout = self.options.timeout
        return None if timeout is None else timeout * (1 - JITTER * random.random())


def variant_suffix(variant: str) -> str:
    return f":~{digest(variant, 8)}" if variant else ""
