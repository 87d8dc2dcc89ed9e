"""Look for stale reads under load and faults.

The exit status is 0 if there was no violation, 1 if there was, and 2 if the run fell short.
"""

import argparse
import os
import secrets
import shutil
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic

from torture import postgresql, report, sabotage, site
from torture.checker import Checker
from torture.database import Database, PostgreSQL, SQLite
from torture.history import load_reads, load_writes
from torture.server import RedisServer
from torture.waiting import RunFailed

WRITERS = READERS = 3
# Workers outlast the deadline by this much, so that the fault under way can end.
GRACE_SECONDS = 120


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m torture", description=__doc__)
    add = parser.add_argument
    add("--reads", type=int, default=1_000_000, help="go on until this many, and one fault of each kind")
    add("--seed", type=int, default=secrets.randbelow(10**6), help="fixes the order of faults and operations")
    add("--cache", choices=["autocache", "naive"], default="autocache")
    add("--database", choices=["postgresql", "sqlite"], help="by default, PostgreSQL if it is installed")
    add("--watchers", type=int, default=2, help="readers that only repeat local hits, and make most reads")
    add("--no-follower", action="store_true", help="and no outside writer; SQLite has neither")
    add("--faults", default="", metavar="TEXT", help="deal only the faults that have this in their names")
    rules = " ".join(f"{name}: {rule.__doc__}" for name, rule in sabotage.RULES.items())
    add("--break", dest="broken", choices=sabotage.RULES, help=f"take a rule out on purpose. {rules}")
    add("--seconds", type=int, default=3600, help="give up after this long")
    return parser.parse_args()


def choose_database(choice: str | None, folder: Path) -> Database:
    if choice == "postgresql" or (choice is None and postgresql.programs()):
        return PostgreSQL()
    return SQLite(folder)


def run(options: argparse.Namespace, cleanup: ExitStack) -> int:
    if not shutil.which("redis-server"):
        raise RunFailed("redis-server is not installed.")
    folder = Path(cleanup.enter_context(TemporaryDirectory(prefix="autocache-torture-")))
    database, redis = choose_database(options.database, folder), RedisServer(folder)
    cleanup.callback(database.drop)
    followed = database.can_be_followed and options.cache == "autocache" and not options.no_follower
    if options.broken in sabotage.NEED_A_FOLLOWER and not followed:
        raise RunFailed(f"--break={options.broken} needs a follower, and so PostgreSQL.")
    title = f"{options.cache} cache, {database.name}, seed {options.seed}"
    watchers = options.watchers if options.cache == "autocache" else 0  # the naive cache has no local tier
    others = f", {watchers} watchers" + ", an outside writer and a follower" * followed
    print(f"{title}, {WRITERS} writers, {READERS} readers{others}", flush=True)
    database.create()
    cleanup.callback(redis.kill)
    redis.start()
    site.set_up(database, redis.url, options.cache, followed)
    if options.broken:
        print(f"Broken on purpose: {sabotage.RULES[options.broken].__doc__}", flush=True)
        sabotage.RULES[options.broken]()

    # These import the models, so Django has to be ready.
    from torture.crew import Crew
    from torture.nemesis import Nemesis
    from torture.workers import Job

    began = monotonic()
    deadline = began + options.seconds
    crew = Crew(Job(options.cache, options.seed, folder, database, deadline + GRACE_SECONDS, os.getpid()))
    cleanup.callback(crew.kill_all)
    if followed:
        crew.start("follower")
        crew.wait_for_lease()
        crew.start("outsider")
    for role in ["writer"] * WRITERS + ["reader"] * READERS + ["watcher"] * watchers:
        crew.start(role)
    nemesis = Nemesis(crew, redis, options.seed, options.faults)
    nemesis.run(options.reads, deadline)
    crew.finish()
    print(f"ran for {monotonic() - began:.0f} s", flush=True)

    faults, kinds = nemesis.faults, [kind.name for kind in nemesis.kinds]
    checker = Checker(database.versions(), load_writes(folder, crew.deaths), faults)
    result = checker.check(load_reads(folder))
    print(f"checked by {monotonic() - began:.0f} s")
    print(
        *report.summary(checker, result, faults, kinds), *report.evidence(checker, result, faults), sep="\n"
    )
    if result.violations:
        return 1
    if result.sources.total() < options.reads or {fault.kind for fault in faults} != set(kinds):
        raise RunFailed("The run ended before it had made every read and dealt every kind of fault.")
    if not all(report.hits(result)) or result.hits.keys() != result.kinds.keys():
        raise RunFailed("A tier or a kind of read was never hit, so the run shows nothing about it.")
    return 0


def main() -> int:
    options, interrupts = parse(), (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    for number in interrupts:
        signal.signal(number, signal.default_int_handler)
    with ExitStack() as cleanup:
        try:
            return run(options, cleanup)
        except RunFailed as error:
            print(error, file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
        finally:
            for number in interrupts:  # a second interrupt must not cut the clean-up short
                signal.signal(number, signal.SIG_IGN)


if __name__ == "__main__":
    sys.exit(main())
