"""Having ordinary ORM code's queries cached: for automatic models, or on a controller's behalf."""

from collections.abc import Callable
from typing import Any

from django.apps import apps

from autocache_refs.internals import selects
from autocache_refs.internals.deciding import guard_reads, marked, wished
from autocache_refs.reading.keys import ModelRegion
from autocache_refs.reading.queries.answering import answer
from autocache_refs.reading.queries.attributes import follow_key
from autocache_refs.support.blocking import may_block
from autocache_refs.support.scopes import bypassing


def start_answering() -> None:
    """Not before some query may be cached: a site that has not asked for that is left as it is."""
    if not selects.answerers:
        guard_reads()
        selects.around_key_attributes(follow_key)
        selects.answerers[:] = [answer]


def ask_orm(region: ModelRegion | None, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """For what a key cannot be made of beforehand, such as a read through a manager that rewrites it."""
    may_block()
    if region is not None and (region.off or bypassing.get()):
        region.counters.cache_disabled += 1
    if region is None or region.off or region.model._meta.apps is not apps:
        return call(*args, **kwargs)
    start_answering()
    return wished(region.wish, call, *args, **kwargs)


def cached_queryset(region: ModelRegion, queryset: Any) -> Any:
    if region.off or region.model._meta.apps is not apps:
        return queryset
    start_answering()
    return marked(queryset, region.wish)
