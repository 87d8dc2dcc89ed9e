"""Hit ratio and CPU cost of each eviction policy. Run as `python -m benchmarks.eviction`."""

import argparse
import os
import platform
import random
from collections.abc import Callable
from itertools import accumulate
from statistics import mean
from time import process_time_ns
from typing import NamedTuple

from autocache_refs.store.eviction import POLICIES, EvictionPolicy

KEYS = 20_000
CAPACITIES = (200, 2_000)
SKEW = 0.9
REQUESTS_PER_SECOND = 1_000
TIMEOUT = 3_600  # longer than a trace, so that nothing expires

# A key, and whether it is invalidated rather than read.
Trace = list[tuple[str, bool]]


def popular(rng: random.Random, count: int) -> list[int]:
    weights = list(accumulate(rank**-SKEW for rank in range(1, KEYS + 1)))
    return rng.choices(range(KEYS), cum_weights=weights, k=count)


def skewed(rng: random.Random, count: int) -> Trace:
    return [(f"row:{rank}", False) for rank in popular(rng, count)]


def scans(rng: random.Random, count: int) -> Trace:
    """The last 3,000 of every 10,000 requests read keys that are never read again."""
    return [(f"scan:{i}", False) if i % 10_000 >= 7_000 else r for i, r in enumerate(skewed(rng, count))]


def shifting(rng: random.Random, count: int) -> Trace:
    """Five phases, each with its own ranking of the same keys."""
    rankings = [rng.sample(range(KEYS), KEYS) for _ in range(5)]
    return [(f"row:{rankings[i * 5 // count][rank]}", False) for i, rank in enumerate(popular(rng, count))]


def invalidations(rng: random.Random, count: int) -> Trace:
    """One request in twenty is a write, and popular keys are written most."""
    return [(key, rng.random() < 0.05) for key, _ in skewed(rng, count)]


WORKLOADS: dict[str, Callable[[random.Random, int], Trace]] = {
    "Skewed": skewed,
    "Scans": scans,
    "Shifting": shifting,
    "Invalidations": invalidations,
}


class Run(NamedTuple):
    hit_ratio: float
    nanoseconds: float  # for each request
    resident: set[str]


def replay(policy: EvictionPolicy, trace: Trace, capacity: int) -> Run:
    """Serve a trace from a cold start. The time includes this loop."""
    resident: set[str] = set()
    set_deadline = getattr(policy, "set_deadline", None)
    hits = misses = 0
    started = process_time_ns()
    for key, invalidated in trace:
        if invalidated:
            if key in resident:
                resident.remove(key)
                policy.on_remove(key)
        elif key in resident:
            hits += 1
            policy.on_access(key)
        else:
            misses += 1
            if len(resident) == capacity:
                resident.remove(policy.evict())
            resident.add(key)
            policy.on_insert(key)
            if set_deadline:
                set_deadline(key, (hits + misses) / REQUESTS_PER_SECOND + TIMEOUT)
    return Run(hits / (hits + misses), (process_time_ns() - started) / len(trace), resident)


def hit_cost(policy: EvictionPolicy, trace: Trace, capacity: int) -> float:
    """The nanoseconds an `on_access` took once the trace has warmed the policy, this loop included."""
    resident = replay(policy, trace, capacity).resident
    keys = [key for key, _ in trace if key in resident]
    started = process_time_ns()
    for key in keys:
        policy.on_access(key)
    return (process_time_ns() - started) / len(keys)


def table(requests: int, repeats: int, seed: int) -> str:
    traces = {name: build(random.Random(seed), requests) for name, build in WORKLOADS.items()}
    cases = [(trace, capacity) for trace in traces.values() for capacity in CAPACITIES]
    runs: dict[str, list[list[Run]]] = {name: [] for name in POLICIES}
    hit_costs: dict[str, list[float]] = {name: [] for name in POLICIES}
    # Policies take turns, so that a busy spell on the machine does not fall on one of them.
    for _ in range(repeats):
        for name, policy in POLICIES.items():
            runs[name].append([replay(policy(), trace, capacity) for trace, capacity in cases])
            hit_costs[name].append(hit_cost(policy(), traces["Skewed"], CAPACITIES[-1]))

    rows = [["Policy", *WORKLOADS, "Mean", "ns a hit", "ns a request"]]
    rows.append(["---", *["---:"] * (len(rows[0]) - 1)])
    for name in POLICIES:
        ratios = [100 * run.hit_ratio for run in runs[name][0]]
        cells = [
            " / ".join(f"{ratio:.1f}" for ratio in ratios[start : start + len(CAPACITIES)])
            for start in range(0, len(ratios), len(CAPACITIES))
        ]
        cost = mean(min(run.nanoseconds for run in case) for case in zip(*runs[name], strict=True))
        rows.append(
            [f"`{name}`", *cells, f"{mean(ratios):.1f}", f"{min(hit_costs[name]):.0f}", f"{cost:.0f}"]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=200_000, help="in each trace")
    parser.add_argument("--repeats", type=int, default=3, help="the least time is reported")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.requests < 100 or options.repeats < 1:
        parser.error("--requests must be at least 100, and --repeats at least 1")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores.")
    print(f"Hit ratios in percent, with room for {' / '.join(map(str, CAPACITIES))} of {KEYS} keys.\n")
    print(table(options.requests, options.repeats, options.seed))


if __name__ == "__main__":
    main()
