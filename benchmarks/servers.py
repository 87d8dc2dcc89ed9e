"""Scratch databases, and a Redis of the benchmark's own."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import psycopg
from redis import Redis

POSTGRESQL_URL = os.environ.get("TEST_POSTGRESQL_URL", "postgres://postgres@127.0.0.1:5432/")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def serving(command: list[str], port: int, **options: Any) -> Iterator[None]:
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, **options)
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        else:
            raise SystemExit(f"{command[0]} did not start.")
        yield
    finally:
        process.terminate()
        process.wait()


@contextmanager
def redis(*options: str) -> Iterator[str]:
    if not shutil.which("redis-server"):
        raise SystemExit("The benchmark needs redis-server on the PATH.")
    port = free_port()
    with serving(["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", *options], port):
        yield f"redis://127.0.0.1:{port}"


def empty_redis(url: str) -> None:
    with Redis.from_url(url) as client:
        client.flushall()


def on_postgresql(sql: str) -> Any:
    try:
        connection = psycopg.connect(
            urlsplit(POSTGRESQL_URL)._replace(path="/postgres").geturl(), autocommit=True
        )
    except psycopg.OperationalError as error:
        raise SystemExit(
            f"The benchmark needs PostgreSQL; name it in TEST_POSTGRESQL_URL.\n{error}"
        ) from None
    with connection:
        cursor = connection.execute(sql)
        return cursor.fetchone()[0] if cursor.description else None


@contextmanager
def database(label: str) -> Iterator[str]:
    name = f"autocache_bench_{os.getpid()}_{label}"
    on_postgresql(f"CREATE DATABASE {name}")
    try:
        yield urlsplit(POSTGRESQL_URL)._replace(path=f"/{name}").geturl()
    finally:
        on_postgresql(f"DROP DATABASE {name} WITH (FORCE)")
