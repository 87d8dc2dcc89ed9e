"""Having ordinary ORM code's queries cached on a controller's behalf, automatic or not."""

from collections.abc import Callable
from typing import Any

from django.apps import apps

from autocache_refs.internals.deciding import marked, wished
from autocache_refs.reading.keys import ModelRegion
from autocache_refs.reading.queries.answering import start_answering
from autocache_refs.support.blocking import may_block
from autocache_refs.support.scopes import bypassing


def ask_orm(region: ModelRegion | None, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """For what a key cannot be made of beforehand, such as a read through a manager that rewrites it."""
    may_block()
    if region is not None and (region.off or bypassing.get()):
        region.counters.cache_disabled += 1
    if region is None or region.model._meta.apps is not apps:
        return call(*args, **kwargs)
    start_answering()
    return wished(region.wish, call, *args, **kwargs)


def cached_queryset(region: ModelRegion, queryset: Any) -> Any:
    if region.model._meta.apps is not apps:
        return queryset
    start_answering()
    return marked(queryset, region.wish)
