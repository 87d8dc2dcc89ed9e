"""The keys of one controller's entries."""

from collections.abc import Callable
from typing import Any

from django.db.models import Model

from autocache_refs.entries.region import Region
from autocache_refs.schema.options import Options, check_backend
from autocache_refs.schema.values import Unnameable, name_of
from autocache_refs.support.keys import MAX_KEY_LENGTH, digest


class KeyName(str):
    """Stands in for the pk in `make_key` when an entry is not about one, as in "email=a@example.org"."""


def default_key(model: type[Model], pk: Any) -> str:
    meta = model._meta
    if isinstance(pk, KeyName):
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


def state_suffix(state: str) -> str:
    return f":!{digest(state, 12)}" if state else ""


class ModelRegion(Region):
    def __init__(
        self, model: type[Model], options: Options, make_key: Callable[[Any], str] | None, name: str = ""
    ) -> None:
        """`make_key` is the controller's, if it has been overridden, and `name` is its attribute."""
        check_backend(model, options)
        super().__init__(model._meta.label, options)
        self.model, self.make_key = model, make_key
        self.wish = (self.label, name)
        self.keys_vary |= make_key is not None
        self._head = default_key(model, KeyName())
        self._full_head = (
            None if self.keys_vary or not self._head.isascii() else self.store.full_key(self._head)
        )
        self._room = MAX_KEY_LENGTH - len(self._head)

    def head_for(self, length: int, suffix: str) -> str | None:
        """What comes before the name in a full key, if that is all there is to making one."""
        return self._full_head if length + len(suffix) <= self._room else None

    def key(self, pk: Any, name: str, suffix: str) -> str:
        """The full backend key. `name` is the pk's name, and `suffix` is safe in a key."""
        if (head := self.head_for(len(name), suffix)) is not None:
            return f"{head}{name}{suffix}"
        if self.make_key is None:
            return self.store.full_key(f"{self._head}{name}{suffix}")
        if not isinstance(pk, KeyName):
            parts = zip(self.model._meta.pk_fields, pk_parts(self.model, pk), strict=True)
            values = tuple(field.to_python(value) for field, value in parts)
            return self.store.full_key(f"{self.make_key(values if len(values) > 1 else values[0])}{suffix}")
        try:
            return self.store.full_key(f"{self.make_key(pk)}{suffix}")
        except (TypeError, ValueError, AttributeError):
            raise Unnameable from None  # an override that only takes real pks
