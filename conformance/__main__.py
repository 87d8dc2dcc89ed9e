"""Run Django's own ORM tests with every model automatic, and compare every hit with the database.

The exit status is 1 if a hit differed, if a test failed that explained.toml does not explain, or if one
that it explains has passed.
"""

import argparse
import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any

import django

from conformance.report import Report
from conformance.source import FOLDER, django_tests

HERE = Path(__file__).resolve().parent
ENGINES = ["sqlite", "postgresql"]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m conformance", description=__doc__)
    parser.add_argument(
        "labels", nargs="*", help="Django's test apps, or tests in them (default: suite.toml)"
    )
    parser.add_argument("--database", choices=ENGINES, action="append", help="default: both")
    parser.add_argument(
        "--uncached", action="store_true", help="to see whether a test fails without the cache"
    )
    return parser.parse_args()


def batches(engine: str) -> list[list[str]]:
    suite = tomllib.loads((HERE / "suite.toml").read_text())
    return [line.split() for line in (*suite["batches"], *suite["only_on"].get(engine, ()))]


def run(engine: str, labels: list[str], *, uncached: bool) -> dict[str, Any]:
    tests = django_tests()
    log = FOLDER / f"{django.__version__}-{engine}-{labels[0]}.log"
    report = log.with_suffix(".json")
    report.unlink(missing_ok=True)
    env = {
        **os.environ,
        **({"CONFORMANCE_UNCACHED": "1"} if uncached else {}),
        "CONFORMANCE_DATABASE": engine,
        "CONFORMANCE_REPORT": str(report),
        "PYTHONPATH": str(HERE.parent),
    }
    options = ["--settings=conformance.settings", "--parallel=1", "--noinput"]
    with log.open("w") as output:
        command = [sys.executable, "runtests.py", *options, *labels]
        subprocess.run(command, cwd=tests, env=env, stdout=output, stderr=subprocess.STDOUT)
    if not report.exists():
        sys.exit(f"Django's tests did not run to their end. See {log}")
    return json.loads(report.read_text())


def main() -> int:
    arguments, passed = parse(), True
    for engine in arguments.database or ENGINES:
        report = Report(engine)
        for labels in [arguments.labels] if arguments.labels else batches(engine):
            print(f"{engine}: {', '.join(labels)}", file=sys.stderr, flush=True)
            report.add(run(engine, labels, uncached=arguments.uncached))
        print(report.text(), flush=True)
        passed &= not report.problems()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
