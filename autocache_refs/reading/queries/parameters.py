"""A query's parameters as text that tells apart whatever the database may."""

from collections.abc import Sequence
from copy import deepcopy
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from autocache_refs.internals.outlines import spell
from autocache_refs.reading.model_stamps import Uncacheable

_DRIVERS = ("psycopg.", "psycopg2.", "django.db.backends.")


def _spelled(value: Any) -> str:
    if (text := spell(value)) is not None:
        return text
    kind = type(value)
    if kind in (list, tuple):
        return f"{kind.__name__}({','.join(map(_spelled, value))})"
    if kind is dict:  # hstore
        return f"dict{_spelled(list(value.items()))}"
    if kind in (memoryview, bytearray):
        return f"{kind.__name__}:{bytes(value)!r}"
    if kind in (IPv4Address, IPv6Address):
        return repr(value)
    if kind.__module__.startswith(_DRIVERS):  # an adapter
        name, inner = kind.__name__, getattr(value, "obj", getattr(value, "adapted", value))
        if name in ("Json", "Jsonb") and value.dumps is not None:
            return f"{name}:{value.dumps(inner)!r}"
        if name == "Binary":
            return f"{name}:{bytes(inner)!r}"
        if name.endswith("Range"):
            return name + _spelled(
                [value.lower, value.upper, value.lower_inc, value.upper_inc, value.isempty]
            )
    raise Uncacheable(f"it has a parameter of type {kind.__qualname__}, which cannot be compared")


def spelled(params: Sequence[Any]) -> str:
    """Raises Uncacheable."""
    return ",".join(map(_spelled, params))


def own_copy(params: Sequence[Any]) -> tuple[Any, ...]:
    """The caller may change a list or a dict that it passed. Raises Uncacheable."""
    try:
        return tuple(
            value
            if spell(value)
            else memoryview(bytes(value))
            if type(value) is memoryview
            else deepcopy(value)
            for value in params
        )
    except Exception as error:
        raise Uncacheable(f"one of its parameters cannot be copied ({type(error).__name__})") from None
