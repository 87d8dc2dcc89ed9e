"""Counts across processes, as they have been published to the caches."""

from collections import Counter
from typing import Any

from django.conf import settings

from autocache_refs.schema.automatic import automatic_models
from autocache_refs.schema.registry import declarations
from autocache_refs.store.stores import store_for
from autocache_refs.support.counters import summarise


def backends_in_use() -> list[str]:
    used = {controller.options().backend for found in declarations().values() for controller in found}
    used |= {options.backend for options in automatic_models().values()}
    return sorted(used.intersection(settings.CACHES))


def totals() -> dict[str, Any]:
    """Shaped like `stats()`. Raises StoreError."""
    flat: Counter[str] = Counter()
    for alias in backends_in_use():
        store = store_for(alias)
        store.publish()
        flat.update(store.totals())
    return summarise(flat)
