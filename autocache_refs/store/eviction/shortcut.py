"""Saves a Python call on every read, for a policy whose `on_access` is one built-in call."""

from collections.abc import Callable

from autocache_refs.store.eviction.base import EvictionPolicy


def shortcut(policy: EvictionPolicy, owner: type[EvictionPolicy], builtin: Callable[[str], None]) -> None:
    """Have `policy.on_access` be `builtin`, which must do just what `owner.on_access` does."""
    # An instance attribute would hide a subclass's own method.
    if type(policy).on_access is owner.on_access:
        policy.on_access = builtin  # type: ignore[method-assign, assignment]
