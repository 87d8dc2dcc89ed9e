"""A site's raw figures as Markdown tables, and each target beside its figure."""

import operator
import os
import platform
import subprocess
from collections import defaultdict
from collections.abc import Callable, Iterable
from importlib.metadata import version
from statistics import fmean, median
from typing import Any

from benchmarks import servers
from benchmarks.report import table
from benchmarks.sites.contenders import OURS, PEERS, TITLES
from benchmarks.sites.phases import FRAGMENT_PAGES, VISITORS, Samples, Visit

PACKAGES = ("Django", "wagtail", "django-oscar", "django-cachalot", "django-cacheops")
BOUNDS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}


def setup(rounds: int) -> str:
    redis = subprocess.check_output(["redis-server", "--version"], text=True).split()[2].removeprefix("v=")
    postgresql = servers.on_postgresql("SHOW server_version").split()[0]
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{rounds} rounds on {os.cpu_count()} cores ({platform.machine()}), PostgreSQL {postgresql}, "
        f"Redis {redis}, Python {platform.python_version()}, {packages}."
    )


def by_visit(samples: Iterable[dict[str, Any]], measure: str) -> dict[Visit, float]:
    """The median of each page, for each visitor."""
    found = defaultdict(list)
    for sample in samples:
        found[sample["visitor"], sample["page"]].append(sample[measure])
    return {visit: median(values) for visit, values in found.items()}


def _of(visitor: str) -> Callable[[list[dict[str, Any]], str], float]:
    return lambda samples, measure: fmean(
        by_visit((each for each in samples if each["visitor"] == visitor), measure).values()
    )


def _mean(samples: list[dict[str, Any]], measure: str) -> float:
    return fmean(sample[measure] for sample in samples)


def _pages_alone(samples: list[dict[str, Any]], measure: str) -> float:
    return _mean([sample for sample in samples if "page" in sample], measure)


def _with_writes(samples: list[dict[str, Any]], measure: str) -> float:
    return sum(sample[measure] for sample in samples) / sum("page" in sample for sample in samples)


def _can_be_stored(seen: dict[str, Any]) -> bool:
    """Judged from what the page does with no cache, so that the page cache has no say in it."""
    writes = any(sql.lstrip().upper().startswith(("INSERT", "UPDATE", "DELETE")) for sql in seen["sql"])
    opts_out = "no-store" in seen["cache_control"] or "no-cache" in seen["cache_control"]
    return not (writes or opts_out or set(seen["cookies"]) - {"csrftoken"})


def _is_hit(seen: dict[str, Any]) -> bool:
    return "hit" in (part.strip() for part in seen["cache_status"].split(";"))


class Report:
    """A method for each phase, which returns its text and notes its targets."""

    def __init__(self, cpu: bool) -> None:
        self.cpu = cpu
        self.targets: list[list[str]] = []

    def target(self, name: str, figure: float, bound: str, limit: float, form: str = ",.2f") -> None:
        verdict = "met" if BOUNDS[bound](figure, limit) else "**missed**"
        self.targets.append([name, f"{figure:{form}}", f"{bound} {round(limit, 2):g}", verdict])

    def verdicts(self) -> str:
        return table(["target", "measured", "must be", ""], self.targets) if self.targets else ""

    def _costs(
        self, title: str, found: Samples, columns: dict[str, Callable[..., float]]
    ) -> tuple[str, dict[str, dict[str, float]]]:
        """A table of times and queries, and the times by column and contender."""
        header, rows, times = [title], {name: [TITLES[name]] for name in found}, {}
        for column, summarise in columns.items():
            for measure in ("ms", "cpu_ms") if self.cpu else ("ms",):
                figures = {name: summarise(samples, measure) for name, samples in found.items()}
                times.setdefault(column, figures)
                header.append(f"{column}, ms" if measure == "ms" else "CPU ms")
                for name, figure in figures.items():
                    share = f" ({figure / figures['orm']:.2f})" if name != "orm" and "orm" in figures else ""
                    rows[name].append(f"{figure:,.1f}{share}")
            header.append("queries")
            for name, samples in found.items():
                rows[name].append(f"{summarise(samples, 'queries'):.1f}")
        return table(header, rows.values()), times

    def warm(self, found: dict[str, Any]) -> str:
        text, times = self._costs("warm pages", found["samples"], {each: _of(each) for each in VISITORS})
        for visitor, ms in times.items():
            if {"automatic", "orm"} <= ms.keys():
                name = f"warm pages, {visitor}: speed against the ORM"
                self.target(name, ms["orm"] / ms["automatic"], "at least", 1.8)
            if {"automatic", *PEERS} <= ms.keys():
                name = f"warm pages, {visitor}: speed against the faster peer"
                self.target(name, min(ms[peer] for peer in PEERS) / ms["automatic"], "at least", 1.5)
        made, counted = found["views_made"], found["views_counted"]
        if ours := [made - counted[name] for name in OURS if name in counted]:
            self.target("writes on GET that were lost", sum(map(abs, ours)), "at most", 0, "d")
        counts = ", ".join(f"{TITLES[name]} {count}" for name, count in counted.items())
        return f"{text}\n\nOf {made} views of pages that count their views, the database recorded: {counts}."

    def mixed(self, found: Samples) -> str:
        columns = {"a page": _pages_alone, "with its share of the write": _with_writes}
        text, times = self._costs("a write every ten pages", found, columns)
        if {"automatic", "orm"} <= found.keys():
            for label, ms in zip(("pages alone", "writes included"), times.values(), strict=True):
                name = f"a write every ten pages, {label}: speed against the ORM"
                self.target(name, ms["orm"] / ms["automatic"], "at least", 1.5)
        if {"automatic", "cachalot"} <= found.keys():
            ours, theirs = (_with_writes(found[name], "queries") for name in ("automatic", "cachalot"))
            self.target("a write every ten pages: queries a page, against cachalot's", ours, "under", theirs)
        return text

    def write(self, found: Samples) -> str:
        text, times = self._costs("a content write", found, {"a write": _mean})
        if {"automatic", "orm"} <= found.keys():
            share = times["a write"]["automatic"] / times["a write"]["orm"]
            self.target("a content write: time against the ORM", share, "at most", 1.3)
        return text

    def cold(self, found: Samples) -> str:
        text, times = self._costs("an empty cache", found, {each: _of(each) for each in VISITORS})
        for visitor, ms in times.items():
            for slower, faster, label, limit in (
                ("automatic", "orm", "time against the ORM", 1.4),
                ("pages", "automatic", "pages against automatic queries", 1.1),
            ):
                if {slower, faster} <= ms.keys():
                    name = f"an empty cache, {visitor}: {label}"
                    self.target(name, ms[slower] / ms[faster], "at most", limit)
        return text

    def pages(self, found: dict[str, Any]) -> str:
        parts = [self._whole_pages(found)] if "pages" in found["repeated"] else []
        if "fragments" in found["repeated"]:
            product_pages = {
                name: [sample for sample in samples if sample["page"] in FRAGMENT_PAGES]
                for name, samples in found["repeated"].items()
            }
            parts.append(
                self._costs("product pages", product_pages, {each: _of(each) for each in VISITORS})[0]
            )
        return "\n\n".join(parts)

    def _whole_pages(self, found: dict[str, Any]) -> str:
        seen = {
            name: {(each["visitor"], each["page"]): each for each in inspected}
            for name, inspected in found["seen"].items()
        }
        ours = seen["pages"]
        ms = {
            name: by_visit(found["repeated"][name], "ms") for name in found["repeated"] if name != "fragments"
        }
        hits = [visit for visit in ours if _is_hit(ours[visit])]
        others = [visit for visit in ours if visit not in hits]

        def ratio(first: dict[Visit, float], second: dict[Visit, float], visits: Iterable[Visit]) -> float:
            return fmean(map(first.get, visits)) / fmean(map(second.get, visits))

        if "orm" in seen:
            lost = sum(_can_be_stored(seen["orm"][visit]) for visit in others)
            self.target("pages that could be stored and are not hits", lost, "at most", 0, "d")
        if hits:
            if "orm" in ms:
                speed = ratio(ms["orm"], ms["pages"], hits)
                self.target("a hit: speed against the uncached page", speed, "at least", 60, ".1f")
            if both := [visit for visit in hits if "django" in seen and seen["django"][visit]["age"]]:
                share = ratio(ms["pages"], ms["django"], both)
                self.target("a hit: time against a hit of Django's middleware", share, "at most", 1)
            self.target(
                "a hit: most queries", max(len(ours[each]["sql"]) for each in hits), "at most", 0, "d"
            )
            self.target(
                "a hit: most round trips", max(ours[each]["trips"] for each in hits), "at most", 2, "d"
            )
        if "automatic" in ms:
            missed = {name: by_visit(samples, "ms") for name, samples in found["missed"].items()}
            for label, times, visits in (
                ("a miss", missed, hits),
                ("a page that is never stored", ms, others),
            ):
                if visits:
                    share = ratio(times["pages"], times["automatic"], visits)
                    self.target(f"{label}: time against automatic queries", share, "at most", 1.1)
        rows = [
            [
                f"{visit[1]}, {visit[0]}",
                *(f"{times[visit]:.2f}" for times in ms.values()),
                str(len(each["sql"])),
                str(each["trips"]),
                f"`{each['cache_status'] or 'none'}`",
            ]
            for visit, each in ours.items()
        ]
        return table(
            ["a repeated page, ms", *map(TITLES.get, ms), "queries", "round trips", "Cache-Status"], rows
        )

    def gunicorn(self, found: dict[str, dict[str, list[float]]]) -> str:
        names = next(iter(found.values()))
        rows = [[TITLES[name], *(f"{fmean(rates[name]):,.0f}" for rates in found.values())] for name in names]
        return table(["requests a second", *(f"`{path}`" for path in found)], rows)

    def stale(self, found: dict[str, Any]) -> str:
        rows, notes = [], []
        for name, result in found.items():
            compared = result["compared"]
            wrong = [each for each in compared if each["difference"]]
            changed = sum(each["changed"] for each in compared)
            stale = f"{len(wrong)} ({len(wrong) / len(compared):.0%})"
            rows.append(
                [TITLES[name], str(len(compared)), str(changed), stale, f"{_mean(compared, 'queries'):.1f}"]
            )
            for change, error in result["failed"].items():
                notes.append(f'With {TITLES[name]}, the write "{change}" failed: `{error}`')
            if name in OURS:
                self.target(f"stale pages, {TITLES[name]}", len(wrong), "at most", 0, "d")
            if name in (*OURS, "orm"):
                notes += [
                    f"With {TITLES[name]}, {each['page']} ({each['visitor']}) was stale "
                    f'after "{each["change"]}":\n\n```diff\n{each["difference"]}\n```'
                    for each in wrong[:3]
                ]
        header = [
            "after another process's writes",
            "pages compared",
            "changed by the write",
            "stale",
            "queries",
        ]
        return "\n\n".join([table(header, rows), *notes])


def queries(name: str, inspected: list[dict[str, Any]]) -> str:
    lines = []
    for seen in inspected:
        counts = f"{len(seen['sql'])} queries, {seen['trips']} round trips to Redis"
        lines.append(
            f"-- {name}, {seen['page']}, {seen['visitor']}: {counts} {seen['cache_status']}".rstrip()
        )
        lines += [f"{seen['sql'].count(sql):3} x {sql}" for sql in dict.fromkeys(seen["sql"])]
    return "\n".join(lines)
