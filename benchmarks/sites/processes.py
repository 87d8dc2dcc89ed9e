"""Starting workers, and talking to them."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from benchmarks import servers
from benchmarks.sites.contenders import SITES

ROOT = Path(__file__).parents[2]


def database_url(name: str) -> str:
    return urlsplit(servers.POSTGRESQL_URL)._replace(path=f"/{name}").geturl()


class Worker:
    def __init__(self, site: str, name: str, database: str, media: str, redis_url: str) -> None:
        self.name, self.database = name, database
        self.environment = os.environ | {
            "DJANGO_SETTINGS_MODULE": f"benchmarks.sites.{SITES[site]}.settings",
            "BENCH_CONTENDER": name,
            "BENCH_MEDIA": media,
            "DATABASE_URL": database_url(database),
            "REDIS_URL": redis_url,
            # Sets are then ordered alike in every process, and so are the pages made from them.
            "PYTHONHASHSEED": "0",
        }
        self.process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.sites.worker"],
            cwd=ROOT,
            env=self.environment,
            text=True,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def __call__(self, *call: Any) -> Any:
        with suppress(BrokenPipeError):
            print(json.dumps(call), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            raise SystemExit(f"{self.name} failed.")
        return json.loads(line)


@contextmanager
def worker(site: str, name: str, database: str, media: str, redis_url: str = "") -> Iterator[Worker]:
    started = Worker(site, name, database, media, redis_url)
    try:
        yield started
    finally:
        started.process.terminate()
        started.process.communicate()
