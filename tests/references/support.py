"""Records, files and a scripted web server."""

import hashlib
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from django.core.management import call_command

from autocache_refs.models import AuditEvent
from autocache_refs.support import flights

# Neither the names nor the keys are in sorted order, and each value is one that a store could alter.
BIRDS = {
    "wren": {"song": "trill", "name": "wren", "mass": 1.0, "count": 2**40, "a": {"z": None, "b": [True]}},
    'owl/barn "pale" 100%': {"name": "another", "song": "skrík 🦉"},
    "crow": {"song": "caw"},
}
OLD_BIRDS = {"crow": {"call": "caw"}, "wren": {"call": "trill"}, "v1/only": {}}


def same(found, expected):
    """Equal in order and in types too."""
    return json.dumps(found) == json.dumps(expected)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(content, str | bytes):
        content = json.dumps(content, indent=2)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def run(command, *args):
    out = io.StringIO()
    call_command(command, *map(str, args), stdout=out, stderr=out)
    return out.getvalue()


def events():
    columns = ("operation", "domain", "category", "model_name", "logical_user_id")
    return list(AuditEvent.objects.order_by("id").values_list(*columns))


def count_waiters(monkeypatch):
    """A semaphore that is released as each thread starts to wait for another's fetch."""
    waiting = threading.Semaphore(0)

    class Watched(flights.Future):
        def result(self, timeout=None):
            waiting.release()
            return super().result(20)

    monkeypatch.setattr(flights, "Future", Watched)
    return waiting


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site, path = self.server, unquote(self.path)
        site.requests.append((path, self.headers))
        if site.script:
            return site.script.pop(0)(self)
        if path not in site.pages:
            return self.send(422 if "/v2/" in path else 404, b'{"detail": "none"}')
        page = site.pages[path]
        body = page if isinstance(page, bytes) else json.dumps(page).encode()
        etag = f'"{hashlib.sha256(body).hexdigest()}"'
        unchanged = self.headers["If-None-Match"] == etag
        return self.send(304 if unchanged else 200, b"" if unchanged else body, {"ETag": etag})

    def send(self, status, body=b"", headers=()):
        self.server.statuses.append(status)
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


class Site(ThreadingHTTPServer):
    """Serves `pages` with ETags, after answering one request with each function in `script`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.pages, self.script, self.requests, self.statuses = {}, [], [], []
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.005,)).start()

    def publish(self, category, records, legacy=None):
        self.pages.setdefault("/model_references/v2/model_categories", []).append(category)
        self.pages[f"/model_references/v2/{category}"] = records
        if legacy:
            self.pages[f"/model_references/v1/{category}"] = legacy

    def close(self):
        self.closing.set()
        self.shutdown()
        self.server_close()


def reply(status, body=b"", headers=()):
    return lambda handler: handler.send(status, body, headers)


def hang(handler):
    handler.server.closing.wait(20)


FAULTS = {
    "500": (reply(500), "answered 500"),
    "403": (reply(403), "answered 403"),
    "redirect": (reply(302, headers={"Location": "/login"}), "redirect to '/login'"),
    "timeout": (hang, "timed out"),
    "hang-up": (lambda handler: None, "disconnected"),
    "truncated": (reply(200, b'{"wren": {}}', {"Content-Length": 500}), "complete message body"),
    "cut-json": (reply(200, b'{"wren": {'), "ends early"),
    "html": (reply(200, b"<!doctype html><h1>Sign in</h1>"), "HTML"),
    "not-records": (reply(200, b'{"detail": "busy"}'), "must be a JSON object"),
    "huge": (reply(200, headers={"Content-Length": 2**40}), "limit of 256 MiB"),
}
