"""A process's memory as it makes ever more distinct queries, nearly all of which are filled."""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from benchmarks import servers
from benchmarks.report import table

# Enough to fill everything that is bounded. A fill takes about a millisecond, so a million are optional.
DISTINCT = 100_000
STEPS = 5
ROWS = 1000
# One query in this many has a structure that no other has.
NEW_STRUCTURE_EVERY = 10
QUERIES_IN_A_REQUEST = 100


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _set_up(redis_url: str) -> Any:
    import django
    from django.conf import settings
    from django.core.management import call_command

    settings.configure(
        LIBRARY="none",
        INSTALLED_APPS=["autocache_refs", "benchmarks.site"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        CACHES={"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": redis_url}},
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        AUTOCACHE={"MODELS": {"site.*": {"automatic": True}}},
    )
    django.setup()
    from benchmarks.site.models import Visit

    call_command("migrate", run_syncdb=True, verbosity=0)
    Visit.objects.bulk_create(Visit(pk=pk, path=f"/page/{pk}", count=pk) for pk in range(1, ROWS + 1))
    return Visit.objects


def _run(redis_url: str, distinct: int) -> list[list[str]]:
    visits = _set_up(redis_url)
    from django.core.signals import request_finished, request_started
    from django.db.models import F

    from autocache_refs import stats

    first = visits.filter(pk=1)
    shapes: list[Callable[[int], Any]] = [
        lambda number: visits.filter(pk=number),
        lambda number: first.filter(count__lt=number),
        lambda number: visits.filter(pk__lt=-number),
    ]

    def read(number: int) -> None:
        if number % NEW_STRUCTURE_EVERY == 0:
            list(first.values(**{f"column{number}": F("count")}))
            return
        queryset = shapes[number % len(shapes)](number).values_list("path")
        # A structure whose entries are never read again would stop filling. One hit pays for two fills.
        if number % 7 < 4:
            list(queryset.all())
        list(queryset)

    rows = [["0", "0", f"{_peak_megabytes():.0f}"]]
    marks = {distinct * step // STEPS for step in range(1, STEPS + 1)}
    for number in range(1, distinct + 1):
        if number % QUERIES_IN_A_REQUEST == 1:
            request_finished.send(sender=None)
            request_started.send(sender=None)
        read(number)
        if number in marks:
            rows.append([f"{number:,}", f"{stats()['store_calls']:,}", f"{_peak_megabytes():.0f}"])
    return rows


def measure(distinct: int) -> str:
    with (
        servers.redis("--maxmemory", "256mb", "--maxmemory-policy", "allkeys-lru") as redis_url,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        rows = pool.submit(_run, redis_url, distinct).result()
    return table(["distinct queries", "entries stored", "the process's peak, MB"], rows)
