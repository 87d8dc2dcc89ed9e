"""Metrics for prometheus-client: `REGISTRY.register(AutocacheCollector())`."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from django.db import connections
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from autocache_refs.operations.status import CacheStatus, Counts, status

__all__ = ["AutocacheCollector"]

LABELS = ["backend", "model"]
TIERS = ("local", "shared", "transaction")
# Each key of `stats()` but the hits, and its description. A metric's name is the key without "cache_".
COUNTERS = {
    "cache_misses": "Entries that were looked for, and read from the database.",
    "cache_errors": "Reads and writes for which the cache failed.",
    "cache_disabled": "Reads that were handed to the ORM without a look at the cache.",
    "load_calls": "Requests to the cache for entries.",
    "loaded_bytes": "Bytes of entries received from the cache.",
    "store_calls": "Requests to the cache to store entries.",
    "stored_bytes": "Bytes of entries sent to the cache.",
    "delete_calls": "Invalidations delivered.",
    "deleted_bytes": "Bytes of the names of the stamps that invalidations dropped.",
    "database_loads": "Batches of entries loaded from the database.",
    "coalesced_waits": "Reads that waited for another reader's fill.",
    "promotions": "Entries admitted to a local tier.",
    "evictions": "Entries that a local tier dropped for room or for being idle.",
    "stale_hits": "Hits on valid entries that were past their soft timeout.",
    "refreshes": "Entries filled again after their soft timeout.",
    "mismatches": "Valid entries found to differ from the database.",
    "write_backs": "Assignments made with write_back().",
    "flushed_rows": "Rows that flushes wrote to the database.",
    "backend_load_calls": "Batches of rows, lists or query results that the database supplied.",
    "backend_load_volume": "Estimated bytes of the values in those batches.",
    "backend_store_calls": "INSERT and UPDATE statements of the ORM that changed a cached model's table.",
    "backend_store_volume": "Estimated bytes of the values sent with those statements.",
    "backend_delete_calls": "DELETE statements of the ORM that changed a cached model's table.",
    "cache_load_volume": "The same as autocache_loaded_bytes_total.",
    "cache_store_volume": "The same as autocache_stored_bytes_total.",
}


class AutocacheCollector(Collector):
    """Its counters are the totals across processes.

    A worker's own would seem to reset each time that another worker answered the scrape.
    """

    def describe(self) -> list[Metric]:
        """Without this, registering would collect, and so use the database while Django starts."""
        return _metrics([])

    def collect(self) -> list[Metric]:
        # prometheus-client's own servers call this on an event loop, where Django refuses to
        # query, or on a thread whose connections nothing would close.
        with ThreadPoolExecutor(1, "autocache-metrics") as thread:
            return _metrics(thread.submit(_status_and_close).result())


def _status_and_close() -> list[CacheStatus]:
    try:
        return status()
    finally:
        connections.close_all()


def _metrics(caches: list[CacheStatus]) -> list[Metric]:
    return [*_counters(caches), *_gauges(caches), *_followers(caches)]


def _published(caches: list[CacheStatus]) -> Iterator[tuple[list[str], Counts]]:
    """Nothing for a cache that is down: zeros would look like a reset, and its return like a burst."""
    for cache in caches:
        if cache.totals is not None:
            by_model = {model.label: model.counts for model in cache.models} | cache.totals["namespaces"]
            for label, counts in by_model.items():
                yield [cache.alias, label], counts


def _counters(caches: list[CacheStatus]) -> Iterator[Metric]:
    published = list(_published(caches))
    hits = CounterMetricFamily("autocache_hits", "Entries served from the cache.", labels=[*LABELS, "tier"])
    for labels, counts in published:
        for tier in TIERS:
            hits.add_metric([*labels, tier], counts[f"{tier}_hits"])
    yield hits
    for key, description in COUNTERS.items():
        family = CounterMetricFamily(f"autocache_{key.removeprefix('cache_')}", description, labels=LABELS)
        for labels, counts in published:
            family.add_metric(labels, counts[key])
        yield family


def _followers(caches: list[CacheStatus]) -> list[Metric]:
    labels = ["backend", "database"]
    up = GaugeMetricFamily(
        "autocache_follower_up", "1 if the follower has its lease, and so the cache is used.", labels=labels
    )
    states = GaugeMetricFamily(
        "autocache_follower_state", "1 for 'following', or for why it is not.", labels=[*labels, "state"]
    )
    unfollowed = GaugeMetricFamily(
        "autocache_unfollowed_tables",
        "Tables that are uncached because they cannot be followed.",
        labels=labels,
    )
    for cache in caches:
        for database, verdict in cache.followers.items():
            up.add_metric([cache.alias, database], verdict.trusted)
            states.add_metric([cache.alias, database, verdict.state], 1)
            unfollowed.add_metric([cache.alias, database], len(verdict.unfollowed))
    return [up, states, unfollowed]


def _gauges(caches: list[CacheStatus]) -> list[Metric]:
    up = GaugeMetricFamily("autocache_up", "1 if the cache answered this scrape.", labels=["backend"])
    undelivered = GaugeMetricFamily(
        "autocache_undelivered_invalidations",
        "Invalidations that wait in the database for the cache.",
        labels=["backend"],
    )
    modes = GaugeMetricFamily("autocache_mode", "1 for each model's mode.", labels=[*LABELS, "mode"])
    memory = GaugeMetricFamily(
        "autocache_worker_local_bytes",
        "Estimated size of the local tier, in the one worker that answered this scrape.",
        labels=LABELS,
    )
    for cache in caches:
        up.add_metric([cache.alias], cache.totals is not None)
        if cache.undelivered is not None:
            undelivered.add_metric([cache.alias], cache.undelivered)
        for model in cache.models:
            for mode in model.modes:
                modes.add_metric([cache.alias, model.label, mode], 1)
            if model.local_bytes is not None:
                memory.add_metric([cache.alias, model.label], model.local_bytes)
    return [up, undelivered, modes, memory]
