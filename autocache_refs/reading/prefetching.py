"""Filling Django's own prefetch caches, one batch for each level of a lookup."""

from collections.abc import Sequence
from typing import Any

from django.db.models import Model, Prefetch, prefetch_related_objects

from autocache_refs.reading.accessors import Accessor, accessor_for
from autocache_refs.reading.cached_model import CachedModel, UnknownRelation
from autocache_refs.schema.registry import controller_of
from autocache_refs.schema.relations import relations_of
from autocache_refs.support.blocking import may_block
from autocache_refs.support.resets import until_reset


@until_reset
def accessor_of(model: type[Model], name: str) -> Accessor:
    """For a model that was reached through another, and may have no controller."""
    if controller := controller_of(model, relations=True):
        cached: CachedModel = controller.cached_model()
        return cached.accessor(name)
    if (relation := relations_of(model).get(name)) is None:
        raise UnknownRelation(model, name)
    return accessor_for(relation, None)


def prefetch(cached: CachedModel | None, instances: list[Model], lookups: Sequence[Any]) -> None:
    for lookup in lookups:
        if isinstance(lookup, Prefetch):  # with a queryset of its own, which is not cached
            may_block()
            prefetch_related_objects(instances, lookup)
        elif isinstance(lookup, str):
            _follow(cached, instances, lookup.split("__"))
        else:
            raise TypeError(f"A lookup must be a string or a Prefetch, not {lookup!r}.")


def _follow(cached: CachedModel | None, instances: list[Model], path: list[str]) -> None:
    for name in path:
        by_model: dict[type[Model], dict[int, Model]] = {}
        for instance in instances:
            by_model.setdefault(instance.__class__, {})[id(instance)] = instance
        instances = []
        for model, group in by_model.items():
            accessor = cached.accessor(name) if cached and cached.model is model else accessor_of(model, name)
            instances += accessor.prefetch(list(group.values()))
        cached = None
