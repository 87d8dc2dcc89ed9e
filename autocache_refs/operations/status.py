"""How each cache and each model is doing, for the dashboard and the metrics."""

from collections import Counter
from typing import Any, NamedTuple

from django.apps import apps
from django.db import Error, connections, router
from django.db.models import Count

from autocache_refs.operations.totals import backends_in_use
from autocache_refs.schema.automatic import automatic_models
from autocache_refs.schema.databases import Database, primaries
from autocache_refs.schema.registry import declarations
from autocache_refs.store.base import Store, StoreError
from autocache_refs.store.stores import store_for
from autocache_refs.support.counters import snapshot, summarise
from autocache_refs.support.logs import warn
from autocache_refs.writing.leases import Verdict, followed, judge

# Shaped like `stats()`.
Counts = dict[str, Any]


class ModelStatus(NamedTuple):
    label: str
    modes: list[str]  # several, if its controllers differ
    counts: Counts | None  # across processes
    local_bytes: int | None  # None without a local tier
    automatic: bool
    has_controller: bool


class CacheStatus(NamedTuple):
    alias: str
    models: list[ModelStatus]
    # Across processes, and None if the cache did not answer. Includes tables that have no controller.
    totals: Counts | None
    undelivered: int | None  # None if a database did not answer
    private: bool  # each process has a cache, and so totals, of its own
    followers: dict[str, Verdict]  # by database
    # The rest describes this process.
    breaker: str
    errors: int
    local_bytes: int | None
    local_budget: int | None


def status() -> list[CacheStatus]:
    """Each cache is asked by itself, so that one that is down does not hide the others."""
    undelivered = _undelivered()
    return [
        _cache_status(store_for(alias), None if undelivered is None else undelivered[alias])
        for alias in backends_in_use()
    ]


def _cache_status(store: Store, undelivered: int | None) -> CacheStatus:
    try:
        store.publish()
        totals = summarise(store.totals())
    except StoreError:
        totals = None
    return CacheStatus(
        alias=store.alias,
        models=_models_in(store, totals),
        totals=totals,
        undelivered=undelivered,
        private=not store.can_fail,
        followers={database.alias: _follower(store, database) for database in followed()},
        breaker=store.breaker.state,
        errors=summarise(snapshot(store.alias))["cache_errors"],
        local_bytes=store.tier.used if store.tier else None,
        local_budget=store.tier.budget if store.tier else None,
    )


def _follower(store: Store, database: Database) -> Verdict:
    try:
        return judge(store, database, connections[database.alias])
    except StoreError:
        return Verdict("unknown", "The cache, which keeps the lease, is not answering.")


def cached_models() -> list[Any]:
    return list(dict.fromkeys([*declarations(), *automatic_models()]))


def _models_in(store: Store, totals: Counts | None) -> list[ModelStatus]:
    found = []
    for model in cached_models():
        controllers, automatic = declarations().get(model, ()), automatic_models().get(model)
        options = [*(controller.options() for controller in controllers), *filter(None, [automatic])]
        if modes := sorted({str(each.mode) for each in options if each.backend == store.alias}):
            label = model._meta.label
            counts = None if totals is None else totals["namespaces"].get(label) or summarise({})
            local_bytes = _local_bytes(store, label)
            found.append(ModelStatus(label, modes, counts, local_bytes, bool(automatic), bool(controllers)))
    return sorted(found, key=lambda each: each.label)


def _local_bytes(store: Store, label: str) -> int | None:
    if store.tier is None:
        return None
    partition = store.tier.partitions.get(label)
    return partition.used if partition else 0


def _undelivered() -> Counter[str] | None:
    """By cache. They are recorded in whichever database was written to."""
    model = apps.get_model("autocache_refs.PendingInvalidation")
    found: Counter[str] = Counter()
    for alias in (database.alias for database in primaries()):
        if not router.allow_migrate_model(alias, model):
            continue
        try:
            if model._meta.db_table in connections[alias].introspection.table_names():
                found.update(dict(model.objects.using(alias).values_list("backend").annotate(Count("id"))))
        except Error as error:
            warn("Undelivered invalidations could not be counted in the database %r: %r", alias, error)
            return None
    return found
