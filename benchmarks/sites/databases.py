"""Each site's content is generated once, and kept on the server as a database that later runs copy."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from importlib.metadata import distributions
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg

from benchmarks.servers import on_postgresql
from benchmarks.sites.contenders import SITES
from benchmarks.sites.processes import ROOT, database_url, worker

PREFIX = "autocache_sites_kept_"


def _digest(site: str) -> str:
    here = Path(__file__).parent
    files = [here / "settings.py", here / "filler.py", *(ROOT / "autocache_refs/migrations").glob("*.py")]
    files += [path for path in (here / SITES[site]).rglob("*") if path.suffix in (".py", ".html")]
    versions = sorted({f"{each.name} {each.version}" for each in distributions()})
    return sha256(b"\0".join([*map(Path.read_bytes, sorted(files)), str(versions).encode()])).hexdigest()[:12]


@contextmanager
def copy(label: str, original: str = "template1") -> Iterator[str]:
    name = f"autocache_sites_{os.getpid()}_{label}"
    on_postgresql(f"CREATE DATABASE {name} TEMPLATE {original}")
    try:
        yield name
    finally:
        on_postgresql(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


def prepared(site: str) -> str:
    name = f"{PREFIX}{site}_{_digest(site)}"
    exists = f"SELECT count(*) FROM pg_database WHERE datname = '{name}'"
    if not on_postgresql(exists):
        with psycopg.connect(database_url("postgres"), autocommit=True) as lock:
            lock.execute("SELECT pg_advisory_lock(hashtext(%s))", [name])
            if not on_postgresql(exists):
                _build(site, name)
    return name


def _build(site: str, name: str) -> None:
    print(f"Generating the {site} site's content, which later runs reuse.", file=sys.stderr)
    with copy("new") as database, TemporaryDirectory() as media:
        with worker(site, "builder", database, media) as builder:
            builder("finish")
        # The images go into the database too, so that neither can outlive the other.
        with psycopg.connect(database_url(database)) as connection:
            connection.execute("CREATE TABLE bench_media (path text, data bytea)")
            for path in filter(Path.is_file, Path(media).rglob("*")):
                row = [str(path.relative_to(media)), path.read_bytes()]
                connection.execute("INSERT INTO bench_media VALUES (%s, %s)", row)
        on_postgresql(f"ALTER DATABASE {database} RENAME TO {name}")


def unpack_media(database: str, directory: str) -> None:
    with psycopg.connect(database_url(database)) as connection:
        for name, data in connection.execute("SELECT path, data FROM bench_media"):
            path = Path(directory, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)


def forget() -> None:
    kept = f"SELECT array_agg(datname::text) FROM pg_database WHERE starts_with(datname, '{PREFIX}')"
    for name in on_postgresql(kept) or []:
        on_postgresql(f"DROP DATABASE {name}")
