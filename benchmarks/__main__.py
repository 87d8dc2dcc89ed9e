import argparse
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

from benchmarks import contest, following, memory, report, servers, start_up, throughput
from benchmarks.contest import EARLIER, ORM, OURS, PEERS

DOCS = Path(__file__).parents[1] / "docs"


def _comparison(options: argparse.Namespace, redis_url: str) -> Iterator[str]:
    libraries = [ORM, *([] if options.no_peers else PEERS), OURS, *([EARLIER] if options.against else [])]
    with (
        contest.exported(options.against) if options.against else nullcontext() as earlier,
        contest.contenders(redis_url, libraries, earlier) as entrants,
    ):
        times = contest.compare(entrants, options.rounds, _chosen(options, contest.WORKLOADS))
    yield report.comparison(times, options.rounds)
    if options.against:
        yield report.against(times, options.against)
    if options.write:
        (DOCS / "images" / "benchmark.svg").write_text(report.chart(times))


def _queries(options: argparse.Namespace, redis_url: str) -> Iterator[str]:
    times = contest.queries(redis_url, options.rounds, _chosen(options, contest.QUERIES))
    yield report.queries(times, options.rounds)


def _overhead(options: argparse.Namespace, redis_url: str) -> Iterator[str]:
    yield report.overhead(contest.overhead(redis_url, options.pairs), options.pairs)


def _scale(options: argparse.Namespace, redis_url: str) -> Iterator[str]:
    with contest.contenders(redis_url, (ORM, OURS)) as entrants:
        yield report.scale(contest.scale(entrants), entrants[OURS]("bytes_per_row"))


def _throughput(options: argparse.Namespace, redis_url: str) -> Iterator[str]:
    yield report.throughput(throughput.measure(f"{redis_url}/9"))


# Each gives its section of the manual, and then whatever is only to be printed.
PHASES: dict[str, Callable[[argparse.Namespace, str], Iterator[str]]] = {
    "comparison": _comparison,
    "queries": _queries,
    "overhead": _overhead,
    "start-up": lambda options, _: iter([start_up.measure(options.pairs)]),
    "memory": lambda options, _: iter([memory.measure(options.distinct)]),
    "scale": _scale,
    "throughput": _throughput,
    "following": lambda options, _: iter([following.measure()]),
}
QUICK = ["comparison", "queries", "overhead", "start-up"]


def _chosen(options: argparse.Namespace, known: dict[str, object]) -> list[str]:
    return [name for name in known if name in options.only] or list(known)


def _at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return number


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Compare with the ORM and peers."
    )
    add, workloads = parser.add_argument, [*contest.WORKLOADS, *contest.QUERIES]
    add("phases", nargs="*", metavar="PHASE", help=f"any of: {', '.join(PHASES)} (default: all)")
    add("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    add(
        "--rounds",
        type=int,
        default=15,
        choices=range(2, 201),
        metavar="2-200",
        help="turns for each workload",
    )
    add("--pairs", type=_at_least(2), default=8, help="fresh processes for overhead and start-up")
    add("--distinct", type=_at_least(100), default=memory.DISTINCT, help="queries in the memory phase")
    add("--only", action="append", default=[], choices=workloads, help="a workload; may be repeated")
    add("--no-peers", action="store_true", help="leave the other libraries out of the comparison")
    add("--against", metavar="REV", help="add a git revision of this project to the comparison")
    add("--write", action="store_true", help="put the results in docs/")
    options = parser.parse_args()
    if unknown := [name for name in options.phases if name not in PHASES]:
        parser.error(f"there is no phase {unknown[0]!r}. The phases are: {', '.join(PHASES)}")
    if options.write and (options.only or options.no_peers):
        parser.error("--write needs whole tables, so it cannot go with --only or --no-peers")
    options.phases = options.phases or (QUICK if options.quick else list(PHASES))
    if options.against and "comparison" not in options.phases:
        parser.error("--against belongs to the phase 'comparison'")
    return options


def _write(name: str, text: str) -> None:
    if name == "following":
        following.write(text)
        return
    page, start, end = DOCS / "benchmarks.md", f"<!-- {name} -->", f"<!-- /{name} -->"
    section = f"{start}\n\n{text}\n\n{end}"
    page.write_text(re.sub(f"{start}.*?{end}", lambda _: section, page.read_text(), flags=re.S))


def main() -> None:
    options = _options()

    def show(name: str, *texts: str) -> None:
        print(*texts, sep="\n\n", end="\n\n", flush=True)
        if options.write:
            _write(name, texts[0])

    with servers.redis() as redis_url:
        show("setup", report.setup())
        for name in options.phases:
            started = time.monotonic()
            show(name, *PHASES[name](options, redis_url))
            print(f"({name} took {time.monotonic() - started:.0f} s)\n", file=sys.stderr)


if __name__ == "__main__":
    main()
