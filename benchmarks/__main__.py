import argparse
import re
from pathlib import Path

from benchmarks import contest, following, report, servers, throughput

DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Compare with the ORM and peers."
    )
    parser.add_argument("--rounds", type=int, default=40, choices=range(2, 201), metavar="2-200")
    parser.add_argument("--quick", action="store_true", help="leave out the large cases and the example site")
    parser.add_argument("--write", action="store_true", help="put the results in docs/")
    arguments = parser.parse_args()
    sections: dict[str, str] = {}

    def show(name: str, text: str) -> None:
        sections[name] = text
        print(text, end="\n\n", flush=True)

    with servers.redis() as redis_url:
        show("setup", report.setup())
        with contest.contenders(redis_url) as entrants:
            times = contest.compare(entrants, arguments.rounds)
            show("comparison", report.comparison(times))
            if not arguments.quick:
                show("scale", report.scale(contest.scale(entrants), entrants[contest.OURS]("bytes_per_row")))
        show("overhead", report.overhead(contest.overhead(redis_url, arguments.rounds)))
        if not arguments.quick:
            show("throughput", report.throughput(throughput.measure(f"{redis_url}/9")))
    if not arguments.quick:
        print(followed := following.measure())
        if arguments.write:
            following.write(followed)
    if arguments.write:
        page = (DOCS / "benchmarks.md").read_text()
        for name, text in sections.items():
            marks = f"<!-- {name} -->", f"<!-- /{name} -->"
            page = re.sub(f"{marks[0]}.*?{marks[1]}", f"{marks[0]}\n\n{text}\n\n{marks[1]}", page, flags=re.S)
        (DOCS / "benchmarks.md").write_text(page)
        (DOCS / "images" / "benchmark.svg").write_text(report.chart(times))


if __name__ == "__main__":
    main()
