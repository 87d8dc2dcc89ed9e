"""The example site, run as its users run it: in processes of its own."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx

from tests.support.servers import Server, free_port

ROOT = Path(__file__).resolve().parents[2]
SERVERS = {
    "runserver": "manage.py runserver --noreload 127.0.0.1:{port}",
    "gunicorn": "-m gunicorn --bind 127.0.0.1:{port} example_project.wsgi",
    "uvicorn": "-m uvicorn --host 127.0.0.1 --port {port} example_project.asgi:application",
}


def users_environment():
    """Without this run's settings, or a developer's own database and cache."""
    ours = ("DJANGO_", "PYTEST_", "TEST_", "EXAMPLE_", "DATABASE_URL", "REDIS_URL")
    ours += ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")  # each child would compile Django again
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)}


class Site:
    def __init__(self, folder, **variables):
        self.folder = folder
        self.env = {**users_environment(), "EXAMPLE_VAR_DIR": str(folder), **variables}

    def run(self, *arguments):
        command = [sys.executable, "manage.py", *arguments]
        return subprocess.run(command, cwd=ROOT, env=self.env, capture_output=True, text=True, timeout=120)

    def manage(self, *arguments):
        done = self.run(*arguments)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def install(self):
        self.manage("migrate")
        self.manage("seed_library", "--once")
        return self

    @contextmanager
    def serve(self, kind="runserver"):
        """Yields an HTTP client for the running site."""
        port = free_port()
        command = [sys.executable, *SERVERS[kind].format(port=port).split()]
        with (
            Server(command, port, cwd=ROOT, env=self.env) as server,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as client,
        ):
            try:
                yield client
            finally:
                server.process.terminate()  # a killed gunicorn would leave its worker behind
                server.process.wait(60)


def cost(response):
    """The number of queries behind a page, on which its header and its text must agree."""
    count = int(response.headers["X-Query-Count"])
    assert f'<b id="query-count">{count}</b>' in response.text
    return count


def warm(client, path):
    client.get(path)
    response = client.get(path)
    assert (response.status_code, cost(response)) == (200, 0)
    return response
