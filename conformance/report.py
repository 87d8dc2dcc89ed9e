"""What one database's run comes to, checked against explained.toml."""

import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import django


class Report:
    def __init__(self, engine: str) -> None:
        self.engine = engine
        self.ran: set[str] = set()
        self.totals: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()
        self.mismatches: list[dict[str, Any]] = []
        self.failures: dict[str, str] = {}
        explained = tomllib.loads(Path(__file__).with_name("explained.toml").read_text())
        self.reasons = {
            test: name
            for name, group in explained.items()
            for test in (*group.get("tests", ()), *group.get(engine, ()))
        }
        self.unsteady = {name for name, group in explained.items() if group.get("unsteady")}

    def add(self, batch: dict[str, Any]) -> None:
        self.totals["tests run"] += len(batch["ran"])
        self.totals["tests that Django skips here"] += batch["skipped"]
        for name, tests in batch["miscounted"].items():
            self.totals[f"tests whose assertNumQueries saw {name} queries"] += len(tests)
        self.ran.update(batch["ran"])
        self.counts.update(batch["counts"])
        self.mismatches += batch["mismatches"]
        self.failures |= batch["failures"]

    def problems(self) -> list[str]:
        found = [
            "MISMATCH in {test}\n  {query}\n  cache:    {cache}\n  database: {database}".format(**each)
            for each in self.mismatches
        ]
        found += [
            f"UNEXPLAINED {test}\n{text}" for test, text in self.failures.items() if test not in self.reasons
        ]
        found += [
            f"PASSES, but explained.toml lists it: {test}"
            for test, reason in self.reasons.items()
            if test in self.ran and test not in self.failures and reason not in self.unsteady
        ]
        return found if self.counts else [*found, "NOTHING WAS CACHED"]

    def text(self) -> str:
        failures = Counter(self.reasons.get(test, "UNEXPLAINED") for test in self.failures)
        figures = {
            **self.totals,
            **dict(sorted(self.counts.items(), reverse=True)),
            "hits compared": sum(count for name, count in self.counts.items() if name.startswith("hits")),
            "mismatches": len(self.mismatches),
            **{f"failures: {name}": count for name, count in sorted(failures.items())},
        }
        lines = [f"{count:>9,}  {name}" for name, count in figures.items()]
        return "\n".join([*self.problems(), f"Django {django.__version__} on {self.engine}", *lines])
