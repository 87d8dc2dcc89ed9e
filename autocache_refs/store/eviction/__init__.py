"""Which entry leaves the local tier when it is full."""

from typing import Any

from django.utils.module_loading import import_string

from autocache_refs.store.eviction.base import EvictionPolicy
from autocache_refs.store.eviction.queues import LRU
from autocache_refs.validators import Expected

__all__ = ["DEFAULT_POLICY", "POLICIES", "EvictionPolicy", "policy_class"]

POLICIES: dict[str, type[EvictionPolicy]] = {"lru": LRU}
DEFAULT_POLICY: type[EvictionPolicy] = LRU

_METHODS = ("on_access", "on_insert", "on_remove", "evict")


def policy_class(choice: Any) -> type[EvictionPolicy]:
    """The class that the `eviction` option names."""
    if isinstance(choice, str):
        try:
            choice = POLICIES.get(choice.lower().replace("-", "_").replace(" ", "_")) or import_string(choice)
        except ImportError:
            choice = None
    if not isinstance(choice, type) or not all(callable(getattr(choice, name, None)) for name in _METHODS):
        raise Expected(
            f"one of {', '.join(map(repr, POLICIES))}, or a class (or its dotted path) "
            f"with the methods {', '.join(_METHODS)}"
        )
    return choice
