"""Requests a second for the example site under gunicorn: uncached, with rows cached, and with pages."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from statistics import median
from urllib.request import urlopen

from benchmarks import servers

CLIENTS = 4
SECONDS = 2
SWITCHES = {"cache off": {"EXAMPLE_CACHE": "0"}, "rows": {"EXAMPLE_PAGES": "0"}, "rows and pages": {}}


def requests_a_second(port: int, path: str) -> float:
    request = f"GET {path} HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n".encode()
    started = time.monotonic()

    def client(_: int) -> int:
        done = 0
        while time.monotonic() < started + SECONDS:
            with socket.create_connection(("127.0.0.1", port), timeout=10) as connection:
                connection.sendall(request)
                if b" 200 " not in connection.makefile("rb").read()[:15]:
                    raise SystemExit(f"{path} failed.")
            done += 1
        return done

    with ThreadPoolExecutor(CLIENTS) as pool:
        return sum(pool.map(client, range(CLIENTS))) / (time.monotonic() - started)


def _paths(port: int) -> list[str]:
    with urlopen(f"http://127.0.0.1:{port}/", timeout=30) as response:
        slug = response.read().decode().split('href="/books/')[1].split("/")[0]
    return [f"/books/{slug}/", "/authorship/"]


def measure(redis_url: str, rounds: int = 3) -> dict[str, dict[str, float]]:
    with ExitStack() as stack:
        env = os.environ | {
            "DJANGO_SETTINGS_MODULE": "example_project.settings",
            "DATABASE_URL": stack.enter_context(servers.database("example")),
            "REDIS_URL": redis_url,
            "EXAMPLE_VAR_DIR": stack.enter_context(tempfile.TemporaryDirectory()),
            "EXAMPLE_DEBUG": "0",
            "EXAMPLE_CONN_MAX_AGE": "600",
        }
        for command in ("migrate", "seed_library"):
            subprocess.run(
                [sys.executable, "manage.py", command], env=env, check=True, stdout=subprocess.DEVNULL
            )
        ports = {name: servers.free_port() for name in SWITCHES}
        for name, port in ports.items():
            command = (
                f"-m gunicorn --workers 2 --log-level error --bind 127.0.0.1:{port} example_project.wsgi"
            )
            switched = env | SWITCHES[name]
            stack.enter_context(servers.serving([sys.executable, *command.split()], port, env=switched))
        found = {}
        for path in _paths(ports["rows"]):
            # The first round warms the workers.
            turns = [
                {name: requests_a_second(port, path) for name, port in ports.items()}
                for _ in range(rounds + 1)
            ]
            found[path] = {name: median(turn[name] for turn in turns[1:]) for name in ports}
        return found
