"""Which tables a query reads, and whether they allow it to be cached."""

from collections import Counter
from math import inf
from typing import Any

from django.apps import apps

from autocache_refs.internals.deciding import Wish
from autocache_refs.internals.selects import Compilation
from autocache_refs.reading.keys import ModelRegion
from autocache_refs.reading.model_stamps import Uncacheable, require_watched, tables_read
from autocache_refs.schema.automatic import automatic_models, automatic_tables
from autocache_refs.schema.options import Mode
from autocache_refs.schema.registry import controller_of
from autocache_refs.schema.tables import watched
from autocache_refs.support.resets import until_reset


def tables_of(compiler: Any, compilation: Compilation) -> Counter[str]:
    """With the number of times that each is read. Raises Uncacheable."""
    query, (sql, params, trace) = compiler.query, compilation
    if query.model._meta.apps is not apps:
        raise Uncacheable("its model is a migration's")
    if query.select_for_update or query.explain_info:
        raise Uncacheable("it locks its rows" if query.select_for_update else "it is an explain()")
    if trace.raw or query.extra_tables:
        raise Uncacheable("it has raw SQL in it (write that with expressions)")
    if not (found := tables_read(sql, params, trace.aliases)):
        raise Uncacheable("it reads no table")
    return found


@until_reset
def _region(model: Any) -> ModelRegion:
    """A controller's `make_key` may be all that tells tenants apart."""
    controller = controller_of(model)
    make_key = controller.cached_model().region.make_key if controller else None
    return ModelRegion(model, automatic_models()[model], make_key)


def _caution(region: ModelRegion) -> tuple[Any, ...]:
    timeout = region.options.timeout
    return (
        region.off,
        region.options.mode is Mode.MIRROR,
        bool(region.make_key),
        -(inf if timeout is None else timeout),
    )


def not_automatic(label: str) -> str:
    return f"it reads {label}, which is not automatic (make it so in AUTOCACHE['MODELS'])"


def region_for(model: Any, tables: tuple[str, ...], wanted: Wish) -> ModelRegion:
    """Of the models that a query reads, that with the most cautious options. Raises Uncacheable."""
    automatic = automatic_tables()
    regions = [_region(model)] if model in automatic_models() else []
    if isinstance(wanted, tuple):
        label, name = wanted
        regions.insert(0, getattr(apps.get_model(label), name).cached_model().region)
    for table in tables:
        if table in automatic:
            regions.append(_region(automatic[table]))
        elif not isinstance(wanted, tuple):
            label = watched().tables[table].label if table in watched().tables else f"the table {table}"
            raise Uncacheable(not_automatic(label))
    region = max(regions, key=_caution)
    if region.off:
        raise Uncacheable(f"caching is off for {region.label}")
    for table in tables:
        require_watched(table, region.store.alias)
    return region
