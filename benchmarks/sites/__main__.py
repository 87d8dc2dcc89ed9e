import argparse
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks import servers
from benchmarks.sites import databases, report
from benchmarks.sites.contenders import SITES, TITLES
from benchmarks.sites.phases import PHASES, Run
from benchmarks.sites.processes import ROOT, worker

PAGE = ROOT / "docs" / "real-sites.md"
PROFILED = ("warm", "pages", "mixed", "write", "cold")


def some_of(known: Iterable[str]) -> dict[str, Any]:
    known = list(known)

    def parse(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)!r} is not one of {', '.join(known)}")
        return [name for name in known if name in text.split(",")]

    return {"type": parse, "metavar": ",".join(known)}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.sites", description="Measure a Wagtail site and an Oscar shop."
    )
    option = parser.add_argument
    option("--site", **some_of(SITES), default=list(SITES))
    option("--only", **some_of(TITLES), default=list(TITLES), help="the contenders")
    option("--phases", **some_of(PHASES))
    option("--rounds", type=int, default=3, choices=range(1, 201), metavar="1-200")
    option("--cpu", action="store_true", help="show the worker's CPU time beside wall time")
    option("--queries", action="store_true", help="show the SQL that each warm page still sends")
    option("--profile", metavar="CONTENDER:PHASE", help="show a profile, and measure nothing")
    option("--profile-file", type=Path, metavar="FILE", help="also keep the last site's profile, for pstats")
    option("--json", type=Path, metavar="FILE", help="keep the raw figures")
    option("--write", action="store_true", help="put the results in docs/real-sites.md")
    option("--forget", action="store_true", help="drop the databases kept between runs, and stop")
    arguments = parser.parse_args()
    if arguments.profile:
        contender, _, phase = arguments.profile.partition(":")
        if contender not in TITLES or phase not in PROFILED:
            parser.error(
                f"--profile takes a contender and one of {', '.join(PROFILED)}, as in automatic:warm"
            )
        arguments.only, arguments.phases = [contender], [phase]
    if arguments.phases is None:
        arguments.phases = [] if arguments.queries else list(PHASES)
    if arguments.write and (arguments.only != list(TITLES) or arguments.phases != list(PHASES)):
        parser.error("--write needs every contender and every phase")
    for path in (arguments.json, arguments.profile_file):
        if path and not path.parent.is_dir():
            parser.error(f"{path.parent} is not a directory")
    return arguments


@contextmanager
def started(site: str, names: list[str], rounds: int) -> Iterator[Run]:
    original = databases.prepared(site)
    with ExitStack() as stack:
        redis_url, media = stack.enter_context(servers.redis()), stack.enter_context(TemporaryDirectory())
        copies = [stack.enter_context(databases.copy(name, original)) for name in names]
        databases.unpack_media(copies[0], media)
        workers = {
            name: stack.enter_context(worker(site, name, database, media, f"{redis_url}/{number}"))
            for number, (name, database) in enumerate(zip(names, copies, strict=True))
        }
        script, *_ = [each("start") for each in workers.values()]
        run = Run(workers, script, rounds, lambda: worker(site, "reference", copies[0], media))
        run.warm_up()
        yield run


def measure(site: str, arguments: argparse.Namespace, show: Callable[[str], None]) -> dict[str, Any]:
    names = [name for name in arguments.only if name != "fragments" or site == "oscar"]
    figures: dict[str, Any] = {}
    if not names:
        return figures
    summary = report.Report(arguments.cpu)
    with started(site, names, arguments.rounds) as run:
        if arguments.queries:
            for name, each in run.workers.items():
                print(report.queries(name, run.inspect(each)), end="\n\n")
        if arguments.profile:
            (profiled,) = run.workers.values()
            if arguments.phases != ["pages"] and not run.applies(*arguments.phases):
                raise SystemExit(f"{profiled.name} has no part in that phase.")
            profiled("start_profile")
            if arguments.phases == ["pages"]:
                run.take_turns([profiled], "revisit", run.rounds)
            else:
                PHASES[arguments.phases[0]](run)
            print(profiled("end_profile", arguments.profile_file and str(arguments.profile_file.resolve())))
            return figures
        for phase in arguments.phases:
            if run.applies(phase):
                figures[phase] = PHASES[phase](run)
                show(getattr(summary, phase)(figures[phase]))
    show(summary.verdicts())
    return figures


def write_page(sections: dict[str, list[str]]) -> None:
    page = PAGE.read_text()
    for name, texts in sections.items():
        before, start, rest = page.partition(f"<!-- {name} -->")
        _, end, after = rest.partition(f"<!-- /{name} -->")
        page = "\n\n".join([before + start, *texts, end + after])
    PAGE.write_text(page)


def main() -> None:
    arguments = parse_arguments()
    if arguments.forget:
        databases.forget()
        return
    sections: dict[str, list[str]] = {}

    def section(name: str) -> Callable[[str], None]:
        def show(text: str) -> None:
            if text:
                sections.setdefault(name, []).append(text)
                print(text, end="\n\n", flush=True)

        return show

    section("setup")(report.setup(arguments.rounds))
    figures = {}
    for site in arguments.site:
        print(f"## {site.title()}", end="\n\n", flush=True)
        figures[site] = measure(site, arguments, section(site))
        if arguments.json:
            arguments.json.write_text(json.dumps(figures))
    if arguments.write:
        write_page(sections)


if __name__ == "__main__":
    main()
