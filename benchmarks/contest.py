"""The libraries side by side. They take turns, so that a slow moment of the machine's hits them all."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random
from statistics import fmean, median, stdev
from typing import Any

from benchmarks import servers

OURS, ORM = "autocache_refs", "orm"
# This project with every model automatic, and as it was at another revision.
AUTOMATIC, EARLIER = "automatic", "earlier"
ROOT = Path(__file__).parents[1]
PEERS = ["cacheops", "cachalot", "cache_toolbox"]
# Operations in one turn. The first few run on cold processor caches, which costs every library about a
# millisecond, so a turn must last much longer than that even for the fastest.
WORKLOADS = {"get": 200, "relation": 100, "by_pk": 50, "page": 50, "write_page": 20, "miss": 40, "save": 40}
OVERHEAD_TURNS = 20
QUERIES = {
    "repeats": AUTOMATIC,
    "new_time": AUTOMATIC,
    "new_number": AUTOMATIC,
    "table_written": AUTOMATIC,
    "row_written": AUTOMATIC,
    "managed": OURS,
    "managed_in_request": OURS,
}

Table = dict[str, dict[str, float]]


class Contender:
    def __init__(self, library: str, database_url: str, redis_url: str, folder: Path = ROOT) -> None:
        """It imports `autocache_refs` from `folder`, and the benchmark's site from this tree."""
        env = {"DATABASE_URL": database_url, "REDIS_URL": redis_url, "PYTHONPATH": str(ROOT)}
        env["BENCH_LIBRARY"] = OURS if library in (AUTOMATIC, EARLIER) else library
        env["BENCH_AUTOMATIC"] = "site.*" if library == AUTOMATIC else ""
        env["DJANGO_SETTINGS_MODULE"] = "benchmarks.site.settings"
        command = [sys.executable, "-m", "benchmarks.site.worker"]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.library, self.process = (
            library,
            subprocess.Popen(command, cwd=folder, env=os.environ | env, text=True, **pipes),
        )

    def __call__(self, *call: Any) -> Any:
        print(json.dumps(call), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            raise SystemExit(f"{self.library} failed.")
        return json.loads(line)


@contextmanager
def exported(revision: str) -> Iterator[Path]:
    """A folder that holds the package as it was at a git revision."""
    command = ["git", "archive", "--end-of-options", revision, OURS]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(
            f"The revision {revision!r} could not be exported. {archive.stderr.decode().strip()}"
        )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


@contextmanager
def contenders(
    redis_url: str, libraries: Sequence[str], earlier: Path | None = None
) -> Iterator[dict[str, Contender]]:
    with ExitStack() as stack:
        found = {}
        servers.empty_redis(redis_url)  # earlier contenders have left entries in it
        for number, library in enumerate(libraries):
            database_url = stack.enter_context(servers.database(library))
            folder = earlier if library == EARLIER else ROOT
            found[library] = Contender(library, database_url, f"{redis_url}/{number}", folder)
            stack.enter_context(found[library].process)
        yield found


def take_turns(entrants: list[Contender], workload: str, count: int, rounds: int) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {each.library: [] for each in entrants}
    for number in range(rounds):
        order = Random(number).sample(entrants, len(entrants))
        results = {each.library: each("measure", workload, count) for each in order}
        if len({digest for _, digest in results.values()}) > 1:
            raise SystemExit(f"The libraries returned different results for {workload}: {results}")
        for library, (microseconds, _) in results.items():
            times[library].append(microseconds)
    return times


def compare(entrants: dict[str, Contender], rounds: int, workloads: Sequence[str]) -> Table:
    """The median turn of each library, by workload."""
    table = {}
    for each in entrants.values():
        each("warm")
    for workload in workloads:
        times = take_turns(list(entrants.values()), workload, WORKLOADS[workload], rounds)
        table[workload] = {library: median(found) for library, found in times.items()}
    return table


def _share_a_core(entrants: dict[str, Contender]) -> None:
    if hasattr(os, "sched_setaffinity"):
        for each in entrants.values():
            os.sched_setaffinity(each.process.pid, {min(os.sched_getaffinity(0))})


def queries(redis_url: str, rounds: int, workloads: Sequence[str]) -> Table:
    """The mean turn and not the median, so that the fills with which caching is tried again are counted."""
    table = {}
    for library in dict.fromkeys(map(QUERIES.get, workloads)):
        with contenders(redis_url, (ORM, library)) as entrants:
            _share_a_core(entrants)
            for workload in (each for each in workloads if QUERIES[each] == library):
                count = 20 if workload == "managed_in_request" else 100
                take_turns(list(entrants.values()), workload, 3 * count, 1)  # to settle
                times = take_turns(list(entrants.values()), workload, count, rounds)
                table[workload] = {ORM: fmean(times[ORM]), OURS: fmean(times[library])}
    return table


def overhead(redis_url: str, pairs: int) -> dict[str, tuple[float, float]]:
    """What having the app costs a model with no controller, and the standard error of that.

    Two processes of the same code differ by more than this, above all on different cores. So many fresh
    pairs are compared, each pair on one core.
    """
    ratios: dict[str, list[float]] = {"other_read": [], "other_write": []}
    for number in range(pairs):
        with contenders(redis_url, (ORM, OURS) if number % 2 else (OURS, ORM)) as pair:
            _share_a_core(pair)
            for workload, found in ratios.items():
                times = take_turns(list(pair.values()), workload, 40, OVERHEAD_TURNS)
                found.append(median(ours / orm for ours, orm in zip(times[OURS], times[ORM], strict=True)))
    return {name: (fmean(found) - 1, stdev(found) / pairs**0.5) for name, found in ratios.items()}


def scale(entrants: dict[str, Contender]) -> dict[str, Table]:
    calls = {
        "relation of 1,000": ("relation", 501, 1000),
        "relation of 10,000": ("relation", 502, 10_000),
        "transaction of 1,000 saves": ("saves", 1000),
        "transaction of 10,000 saves": ("saves", 10_000),
        "`update()` of 100,000 rows": ("update", 100_000),
        "`update()` of 1,000,000 rows": ("update", 1_000_000),
    }
    return {
        name: {library: entrants[library](*call) for library in (ORM, OURS)} for name, call in calls.items()
    }
