"""The follower: how soon an outside write shows, its memory, and what it costs the site."""

import argparse
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from pathlib import Path
from random import Random
from statistics import quantiles
from typing import Any

import psycopg

from benchmarks import servers
from benchmarks.report import table
from benchmarks.site import data
from torture.postgresql import PostgreSQLServer

PAGE = Path(__file__).parents[1] / "docs" / "following.md"
RATE = 1000
TIMED_EVERY = 20
READERS = 2
# Timed updates take these rows in turn, so that each is cached again long before its next one.
PROBES = data.STRANGERS[:200]
READS_PER_SAVE = 50

# In the site's processes.


def set_up(env: dict[str, str]) -> None:
    import django

    os.environ.update(env)
    django.setup()


def populate() -> None:
    from django.core.management import call_command

    call_command("migrate", run_syncdb=True, verbosity=0)
    data.populate()


def wait_for_hits(pks: range) -> None:
    import autocache_refs
    from benchmarks.site.models import Person

    for _ in range(6000):
        before = autocache_refs.stats()["cache_hits"]
        for pk in pks:
            Person.cache.get(pk=pk)
        if autocache_refs.stats()["cache_hits"] - before == len(pks):
            return
        time.sleep(0.02)
    raise SystemExit("The cache was never trusted.")


def watch(count: int) -> list[float]:
    """When each timed update was first read. The cache must have been in use throughout."""
    import autocache_refs
    from benchmarks.site.models import Person

    seen, errors = [], autocache_refs.stats()["cache_errors"]
    for number in range(count):
        while Person.cache.get(pk=PROBES[number % len(PROBES)]).age < 1000 + number:
            time.sleep(0.001)
        seen.append(time.monotonic())
    if autocache_refs.stats()["cache_errors"] > errors:
        raise SystemExit("The follower lost its lease, so the database was measured.")
    return seen


def wait_for_person(pk: int) -> None:
    from benchmarks.site.models import Person

    while not Person.cache.get_many([pk]):
        time.sleep(0.01)


def hit_microseconds(follow: list[str]) -> float:
    from django.test import override_settings

    import autocache_refs
    from benchmarks.site.models import Person

    with override_settings(AUTOCACHE={"FOLLOW": follow}), autocache_refs.scope():
        wait_for_hits(range(1, 101))
        started = time.perf_counter()
        for _ in range(200):
            for pk in range(1, 101):
                Person.cache.get(pk=pk)
        return (time.perf_counter() - started) / 20_000 * 1e6


def hit_ratio(follow: list[str], saves: int) -> float:
    from django.test import override_settings

    import autocache_refs
    from benchmarks.site.models import Book, Person

    random, books, people = Random(1), list(Book.objects.order_by("pk")), range(1, data.PEOPLE + 1)
    with override_settings(AUTOCACHE={"FOLLOW": follow}):
        wait_for_hits(people)
        for pk in people:
            list(Person(pk=pk).cache.books)
        before = autocache_refs.stats()
        for _ in range(saves):
            book = random.choice(books)
            book.pages += 1
            book.save()
            with autocache_refs.scope():
                # The writer looks at its work at once, which is when a second invalidation costs most.
                for pk in [book.author_id, *random.choices(people, k=READS_PER_SAVE // 2 - 1)]:
                    list(Person.cache.get(pk=pk).cache.books)
            time.sleep(0.002)
        hits, misses = (
            autocache_refs.stats()[each] - before[each] for each in ("cache_hits", "cache_misses")
        )
    return float(hits / (hits + misses))


# In the benchmark's own.


@contextmanager
def follower(env: dict[str, str]) -> Iterator[int]:
    command = [sys.executable, "-m", "django", "autocache", "follow"]
    with subprocess.Popen(command, env=os.environ | env, stdout=subprocess.DEVNULL) as process:
        try:
            yield process.pid
        finally:
            process.terminate()


def peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def delays(outside: Any, readers: list[ProcessPoolExecutor], seconds: int) -> tuple[list[float], float]:
    """In milliseconds, and the rate of writes that was reached."""
    for reader in readers:
        reader.submit(wait_for_hits, PROBES).result()
    writes, others, committed = RATE * seconds, data.STRANGERS[len(PROBES) :], []
    watching = [reader.submit(watch, writes // TIMED_EVERY) for reader in readers]
    started = time.monotonic()
    for at in range(writes):
        time.sleep(max(started + at / RATE - time.monotonic(), 0))
        number, place = divmod(at, TIMED_EVERY)
        pk = others[at % len(others)] if place else PROBES[number % len(PROBES)]
        outside.execute("UPDATE site_person SET age = %s WHERE id = %s", [1000 + number, pk])
        if not place:
            committed.append(time.monotonic())
    rate = writes / (time.monotonic() - started)
    seen = zip(committed, *(each.result() for each in watching), strict=True)
    return [1000 * (max(times) - commit) for commit, *times in seen], rate


def large_transaction(outside: Any, site: Callable[..., Any], rows: int) -> float:
    """Seconds from its commit until the follower has passed it."""
    first, last = 100_000, 100_000 + rows - 1
    outside.execute(
        "INSERT INTO site_person SELECT n, name, email, age, balance, active, joined, preferences "
        "FROM site_person, generate_series(%s::int, %s::int) n WHERE id = 1",
        [first, last],
    )
    committed = time.monotonic()
    (position,) = outside.execute("SELECT pg_current_wal_lsn()").fetchone()
    site(wait_for_person, last)
    passed = "SELECT 1 FROM pg_stat_replication WHERE write_lsn >= %s"
    while not outside.execute(passed, [position]).fetchone():
        time.sleep(0.05)
    return time.monotonic() - committed


def measure(*, quick: bool = False) -> str:
    seconds, rows, turns, saves = (3, 100_000, 2, 200) if quick else (30, 1_000_000, 10, 2000)
    with ExitStack() as stack:
        server = stack.enter_context(PostgreSQLServer())
        env = {
            "DJANGO_SETTINGS_MODULE": "benchmarks.site.settings",
            "BENCH_LIBRARY": "autocache_refs",
            "BENCH_FOLLOW": "default",
            "DATABASE_URL": server.url + "postgres",
            "REDIS_URL": stack.enter_context(servers.redis()),
        }
        readers = [
            stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"), set_up, (env,)))
            for _ in range(READERS)
        ]
        outside = stack.enter_context(psycopg.connect(env["DATABASE_URL"], autocommit=True))

        def site(function: Callable[..., Any], *arguments: Any) -> Any:
            return readers[0].submit(function, *arguments).result()

        site(populate)
        alone = site(hit_ratio, [], saves)
        with follower(env) as pid:
            found, rate = delays(outside, readers, seconds)
            followed = site(hit_ratio, ["default"], saves)
            hits = [[site(hit_microseconds, each) for each in ([], ["default"])] for _ in range(turns)]
            before = peak_megabytes(pid)
            passed = large_transaction(outside, site, rows)
            after = peak_megabytes(pid)
        version = outside.execute("SHOW server_version").fetchone()[0].split()[0]
    cuts, (plain, leased) = quantiles(found, n=100, method="inclusive"), map(min, zip(*hits, strict=True))
    lines = [
        [f"an outside commit shows, at {rate:,.0f} writes a second: median", f"{cuts[49]:.0f} ms"],
        ["... 99th percentile", f"**{cuts[98]:.0f} ms**"],
        [f"... slowest of {len(found):,}", f"{max(found):.0f} ms"],
        [f"the follower's peak memory, before and after {rows:,} rows", f"{before:.0f} MB, {after:.0f} MB"],
        ["... and the time until it has passed them", f"{passed:.1f} s"],
        ["a hit in a request, without and with `FOLLOW`", f"{plain:.2f} µs, {leased:.2f} µs"],
        ["hits under Django's own writes, without and with a follower", f"{alone:.1%}, {followed:.1%}"],
    ]
    return table([f"{os.cpu_count()} cores, PostgreSQL {version} without fsync", ""], lines)


def write(text: str) -> None:
    before, _, rest = PAGE.read_text().partition("<!-- following -->")
    after = rest.partition("<!-- /following -->")[2]
    PAGE.write_text(f"{before}<!-- following -->\n\n{text}\n\n<!-- /following -->{after}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.following", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the work, to see that it runs")
    parser.add_argument("--write", action="store_true", help="put the results in docs/following.md")
    arguments = parser.parse_args()
    print(text := measure(quick=arguments.quick))
    if arguments.write:
        write(text)


if __name__ == "__main__":
    main()
