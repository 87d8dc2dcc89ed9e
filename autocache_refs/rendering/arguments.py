"""Noticing that a function or fragment changed what it was given, which a hit would not do."""

import dataclasses
from collections import deque
from types import FunctionType, ModuleType
from typing import Any

from django.core.paginator import Page
from django.db.models import Model
from django.utils.functional import LazyObject, Promise

from autocache_refs.internals.objects import evaluated, is_pending, loaded_relations
from autocache_refs.rendering.identity import SIMPLE

_COLLECTIONS = (list, tuple, set, frozenset, deque, bytearray)
_OPAQUE = (type, FunctionType, ModuleType, Promise, Page)
_PICKLING = ("__reduce_ex__", "__reduce__", "__getstate__")
_ABSENT = object()


class Before:
    """A shallow copy of everything that can be reached from some values."""

    def __init__(self, values: Any) -> None:
        self._copies: dict[int, tuple[Any, list[Any], dict[str, Any]]] = {}
        waiting = list(values)
        while waiting:
            value = waiting.pop()
            if type(value) in SIMPLE or id(value) in self._copies or is_pending(value):
                continue
            if issubclass(type(value), LazyObject):
                waiting.append(evaluated(value))
                continue
            members, attributes = _members(value), _attributes(value)
            self._copies[id(value)] = (value, members, attributes)
            waiting += [*members, *attributes.values(), *loaded_relations(value)]

    def is_unchanged(self) -> bool:
        return all(_is_as_it_was(*each) for each in self._copies.values())


def _members(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return [each for pair in dict.items(value) for each in pair]
    return list(value) if isinstance(value, _COLLECTIONS) else []


def _attributes(value: Any) -> dict[str, Any]:
    """The public ones. The others are memos, such as a user's permissions."""
    kind = type(value)
    if issubclass(kind, _OPAQUE):
        return {}
    if dataclasses.is_dataclass(kind):
        found = {each.name: getattr(value, each.name, None) for each in dataclasses.fields(kind)}
    elif issubclass(kind, Model) or all(
        getattr(kind, n, None) is getattr(object, n, None) for n in _PICKLING
    ):
        found = getattr(value, "__dict__", {})
    else:
        return {}  # it has its own idea of what its state is, as a logger or a file has
    return {name: each for name, each in found.items() if not name.startswith("_")}


def _is_as_it_was(value: Any, members: list[Any], attributes: dict[str, Any]) -> bool:
    members_now, now = _members(value), _attributes(value)
    # Reading a deferred field or a `cached_property` adds an attribute.
    added = (getattr(type(value), name, None) for name in now.keys() - attributes.keys())
    return (
        len(members) == len(members_now)
        and all(map(_is_same, members, members_now))
        and all(_is_same(each, now.get(name, _ABSENT)) for name, each in attributes.items())
        and all(hasattr(type(each), "__get__") for each in added)
    )


def _is_same(old: Any, new: Any) -> bool:
    """Reading a field may replace its value with an equal one, as a file's name is by the file."""
    return old is new or (type(old) in SIMPLE and (new == old) is True)
