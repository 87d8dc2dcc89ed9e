"""Results as Markdown tables and an SVG chart."""

import os
import platform
import subprocess
from collections.abc import Iterable
from importlib.metadata import version

from benchmarks import servers
from benchmarks.contest import EARLIER, ORM, OURS, PEERS, Table

NAMES = {
    ORM: "ORM",
    "cacheops": "django-cacheops",
    "cachalot": "django-cachalot",
    "cache_toolbox": "django-cache-toolbox",
    OURS: "django-autocache-refs",
}
TITLES = {
    "get": "get",
    "relation": "relation of 20",
    "by_pk": "100 by pk",
    "page": "page",
    "write_page": "write + page",
    "miss": "miss",
    "save": "save",
}
QUERY_TITLES = {
    "repeats": "automatic: a query that repeats",
    "new_time": "automatic: a time that never repeats",
    "new_number": "automatic: a number that never repeats",
    "table_written": "automatic: its table is written before every read",
    "row_written": "automatic: its row is written before every read",
    "managed": "`cache.get()` through a custom manager",
    "managed_in_request": "... ten of them in a request",
}


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def setup() -> str:
    redis = subprocess.run(["redis-server", "--version"], capture_output=True, text=True).stdout.split()[2][
        2:
    ]
    postgresql = servers.on_postgresql("SHOW server_version").split()[0]
    packages = ", ".join(f"{name} {version(name)}" for name in ("Django", "redis", *map(NAMES.get, PEERS)))
    machine = f"{os.cpu_count()} cores ({platform.machine()})"
    return (
        f"{machine}, PostgreSQL {postgresql}, Redis {redis}, Python {platform.python_version()}, {packages}."
    )


def comparison(times: Table, rounds: int) -> str:
    columns = list(times.values())
    names = {library: name for library, name in NAMES.items() if library in columns[0]}
    rows = [[name, *(f"{each[library]:,.0f}" for each in columns)] for library, name in names.items()]
    rows[-1] = [f"**{cell}**" for cell in rows[-1]]
    if peers := [peer for peer in PEERS if peer in names]:
        faster = [f"{min(each[peer] for peer in peers) / each[OURS]:.1f}x" for each in columns]
        rows.append(["speed against the fastest peer", *faster])
    rows.append(["time as a share of the ORM's", *(f"{each[OURS] / each[ORM]:.2f}" for each in columns)])
    return table([f"microseconds, median of {rounds} turns", *map(TITLES.get, times)], rows)


def against(times: Table, revision: str) -> str:
    rows = [
        [revision, *(f"{each[EARLIER]:,.0f}" for each in times.values())],
        ["this tree", *(f"{each[OURS]:,.0f}" for each in times.values())],
        [
            f"time as a share of {revision}'s",
            *(f"{each[OURS] / each[EARLIER]:.2f}" for each in times.values()),
        ],
    ]
    return table(["microseconds", *map(TITLES.get, times)], rows)


def queries(times: Table, rounds: int) -> str:
    rows = [
        [QUERY_TITLES[name], f"{each[ORM]:,.0f}", f"{each[OURS]:,.0f}", f"**{each[OURS] / each[ORM]:.2f}**"]
        for name, each in times.items()
    ]
    return table([f"microseconds, mean of {rounds} turns", NAMES[ORM], NAMES[OURS], "ratio"], rows)


def overhead(found: dict[str, tuple[float, float]], pairs: int) -> str:
    read, write = ("{:+.1%} (± {:.1%})".format(*found[name]) for name in ("other_read", "other_write"))
    changes = f"a `get` by {read} and a `save` by {write}, over {pairs} pairs of processes"
    return f"On a model with no controller, having the app changes the time of {changes}."


def scale(found: dict[str, Table], bytes_per_row: float) -> str:
    rows = [
        [f"{name}: {measure}", *(f"{each[library][measure]:,.1f}" for library in (ORM, OURS))]
        for name, each in found.items()
        for measure in each[ORM]
    ]
    note = f"A cached person takes {bytes_per_row:,.0f} bytes of Redis's memory, with its stamp."
    return f"{table(['', NAMES[ORM], NAMES[OURS]], rows)}\n\n{note}"


def throughput(found: Table) -> str:
    rows = [[f"`{path}`", *(f"{rate:,.0f}" for rate in rates.values())] for path, rates in found.items()]
    return table(["requests a second", *next(iter(found.values()))], rows)


def chart(times: Table) -> str:
    """One panel for each workload that reads, each on a linear scale of its own."""
    parts = []
    for number, workload in enumerate(("page", "write_page", "relation", "by_pk")):
        left, top = 20 + 450 * (number % 2), 32 + 160 * (number // 2)
        parts.append(f'<text x="{left}" y="{top}" font-weight="600">{TITLES[workload]}, microseconds</text>')
        longest = max(times[workload].values())
        for row, (library, name) in enumerate(NAMES.items()):
            value, y = times[workload][library], top + 24 + 22 * row
            width, colour = max(200 * value / longest, 1), "#0b7a5b" if library == OURS else "#9aa5b1"
            parts += [
                f'<text x="{left + 155}" y="{y}" text-anchor="end">{name}</text>',
                f'<rect x="{left + 163}" y="{y - 12}" width="{width:.1f}" height="15" fill="{colour}"/>',
                f'<text x="{left + 169 + width:.0f}" y="{y}">{value:,.0f}</text>',
            ]
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 330" role="img" '
        'font-family="system-ui, sans-serif" font-size="13" fill="#1f2933">\n'
        "<title>Time for each workload. Shorter is faster.</title>\n"
        '<rect width="900" height="330" fill="#fff"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )
