"""What a download may cost, and what it may tell a log, against servers on loopback."""

import base64
import gzip
import io
import json
import logging
import socket
import threading
import traceback
import tracemalloc
import zlib
from contextlib import suppress

import pytest
from asgiref.sync import async_to_sync
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError, call_command

from autocache_refs.references import GitHubBackend, HTTPBackend, SourceError
from autocache_refs.references.conf import options
from autocache_refs.references.formats import decoding
from autocache_refs.references.manager import settings_errors
from autocache_refs.references.sources import downloads
from autocache_refs.references.sources.downloads import Downloader
from autocache_refs.support.conf import config
from autocache_refs.support.redaction import shown
from tests.references.support import BIRDS, reply

BODY = json.dumps(BIRDS).encode()
SECRET = "s3cret"


@pytest.fixture
def drip(monkeypatch):
    """Starts a server that sends `start` and then `piece` again and again, until the client hangs up."""
    monkeypatch.setattr(downloads, "DEADLINE_FACTOR", 0.02)  # of 10 s, so no silence ends the download
    listener, hung_up = socket.create_server(("127.0.0.1", 0)), threading.Event()

    def serve(start, piece):
        with listener.accept()[0] as client:
            try:
                client.sendall(start)
                for _ in range(1000):
                    client.sendall(piece)
                    hung_up.wait(0.01)
            except OSError:
                hung_up.set()

    def begin(scheme, start, piece):
        threading.Thread(target=serve, args=(start, piece), daemon=True).start()
        return f"{scheme}://127.0.0.1:{listener.getsockname()[1]}", hung_up

    downloads._tls()
    with listener:
        yield begin


DRIPS = {
    "status": ("http", b"HTTP/1.1 200 ", b"O"),
    "headers": ("http", b"HTTP/1.1 200 OK\r\nX-Long: ", b"x"),
    "interim": ("http", b"", b"HTTP/1.1 102 Processing\r\n\r\n"),
    "body": ("http", b"HTTP/1.0 200 OK\r\n\r\n{}", b" "),
    "chunk-size": ("http", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;", b"x"),
    "gzip-name": (
        "http",
        b"HTTP/1.0 200 OK\r\nContent-Encoding: gzip\r\n\r\n\x1f\x8b\x08\x08\0\0\0\0\0\0",
        b"x",
    ),
    "handshake": ("https", b"\x16\x03\x03\x3f\x00", b"\0"),
}


@pytest.mark.parametrize("step", DRIPS)
def test_a_download_ends_on_time_at_every_step(drip, step):
    url, hung_up = drip(*DRIPS[step])
    with pytest.raises(SourceError, match="too slowly"):
        Downloader().get(url)
    assert hung_up.wait(20)


@pytest.mark.parametrize("kind", ["async", "github", "command"])
def test_every_reader_has_the_deadline(drip, kind, rows, tmp_path, caplog):
    url, hung_up = drip(*DRIPS["headers"])
    errors = io.StringIO()
    if kind == "async":
        assert async_to_sync(HTTPBackend(url).fetch_category_async)("birds") is None
    elif kind == "github":
        assert GitHubBackend(tmp_path, base_url=url).fetch_category("clip") is None
    else:
        with pytest.raises(CommandError):
            call_command("refresh_categories", source=f"{url}/birds.json", verbosity=0, stderr=errors)
    assert "too slowly" in caplog.text + errors.getvalue() and hung_up.wait(20)


def test_a_slow_look_up_of_the_host_has_the_deadline(site, monkeypatch):
    monkeypatch.setattr(downloads, "DEADLINE_FACTOR", 0.01)
    answered, look_up = threading.Event(), socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *args: answered.wait(20) and look_up(*args))
    with pytest.raises(SourceError, match="too slowly"):
        Downloader().get(site.url)
    answered.set()
    for thread in threading.enumerate():
        if thread.name == "autocache-download":
            thread.join(20)
    assert site.requests == []


def test_retries_share_the_deadline(site, monkeypatch):
    monkeypatch.setattr(downloads, "DEADLINE_FACTOR", 0.4)
    site.script = [reply(503), reply(503, headers={"Retry-After": 5}), reply(200)]
    with pytest.raises(SourceError, match=r"503 \(2 attempts\)"):
        Downloader(retries=9, backoff=0).get(site.url)


def bare_deflate(data):
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


@pytest.mark.parametrize(
    ("encoding", "body"),
    [
        ("gzip", gzip.compress(BODY)),
        ("X-GZIP", gzip.compress(BODY[:9]) + gzip.compress(BODY[9:]) + b"\n"),
        ("deflate", zlib.compress(BODY)),
        ("deflate", bare_deflate(BODY)),
        ("deflate, identity, gzip", gzip.compress(zlib.compress(BODY))),
        ("utf-8", BODY),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_encodings(site, encoding, body):
    site.script = [reply(200, body, {"Content-Encoding": encoding})]
    assert Downloader().get(site.url).body == BODY
    assert site.requests[0][1].get_all("Accept-Encoding") == ["gzip, deflate"]


@pytest.mark.parametrize(
    ("encoding", "body", "cause"),
    [
        ("gzip", gzip.compress(b"name\nwren\ncrow\n")[:-12], "ends early"),
        ("gzip", b"\x1fnot gzip", "damaged"),
        ("br", b"", "not asked for"),
        ("gzip, " * 4, b"", "more than 3 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_encodings(site, encoding, body, cause):
    site.script = [reply(200, body, {"Content-Encoding": encoding})]
    with pytest.raises(SourceError, match=cause):
        Downloader(retries=0).get(site.url)


@pytest.mark.parametrize("layers", ["once", "twice", "only the inner is large"])
def test_a_compression_bomb_is_refused_before_it_fills_the_memory(site, monkeypatch, layers):
    monkeypatch.setattr(decoding, "MAX_FILE_SIZE", 2**20)
    filler = b" " * 2**25
    body = gzip.compress(gzip.compress(b"{}") + filler if "inner" in layers else filler)
    body = gzip.compress(body) if layers == "twice" else body
    site.script = [
        reply(200),
        reply(200, body, {"Content-Encoding": "gzip" if layers == "once" else "gzip, gzip"}),
    ]
    downloader = Downloader()
    downloader.get(site.url)  # for its imports
    tracemalloc.start()
    try:
        with pytest.raises(SourceError, match="larger than the limit"):
            downloader.get(site.url)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_an_etag_that_cannot_be_sent_back_is_ignored(site):
    site.publish("birds", BIRDS)
    site.script = [reply(200, BODY, {"ETag": '"é"'})]
    backend = HTTPBackend(site.url, cache_ttl_seconds=0)
    assert backend.fetch_category("birds") == backend.fetch_category("birds") == BIRDS


def echo(handler):
    handler.wfile.write(f"{handler.requestline} {SECRET}\r\n\r\n".encode())


ANSWERS = {
    "records": reply(200, b"{}", {"Set-Cookie": f"session={SECRET}"}),
    "refusal": reply(401),
    "redirect": reply(302, headers={"Location": f"http://me:{SECRET}@127.0.0.1/in?key={SECRET}#{SECRET}"}),
    "bad-redirect": reply(302, headers={"Location": f"http://me:{SECRET}/x@127.0.0.1/"}),
    "echo": echo,
    "not-json": reply(200, b"<html>"),
}


@pytest.mark.parametrize("answer", ANSWERS)
def test_credentials_reach_the_server_and_nothing_else(site, rows, tmp_path, caplog, monkeypatch, answer):
    monkeypatch.setattr(downloads, "MAX_WAIT", 0)
    caplog.set_level(logging.DEBUG)
    url, out = site.url.replace("//", f"//me:{SECRET}%2F@"), io.StringIO()
    site.script = [ANSWERS[answer]] * 99
    for backend in (HTTPBackend(url, headers={"Key": SECRET}), GitHubBackend(tmp_path, base_url=url)):
        backend.fetch_category("clip")
        print(backend.health_check(), backend, backend.get_statistics(), file=out)
    for source in (url, f"{url}/birds.json?token={SECRET}#{SECRET}"):
        try:
            call_command("refresh_categories", source=source, stdout=out, stderr=out)
        except CommandError:
            out.write(traceback.format_exc())
    assert SECRET not in caplog.text + out.getvalue()
    basic = "Basic " + base64.b64encode(f"me:{SECRET}/".encode()).decode()
    assert {headers["Authorization"] for _, headers in site.requests} == {basic}
    assert site.requests[-1][0] == f"/birds.json?token={SECRET}"


def test_a_sites_own_requests_are_still_logged(site, caplog):
    import httpx

    caplog.set_level(logging.INFO)
    with suppress(SourceError):
        Downloader().get(f"{site.url}/ours")
    httpx.get(f"{site.url}/theirs")
    assert "/theirs" in caplog.text and "/ours" not in caplog.text


MISTYPED = [
    f"http://me:{SECRET}@127.0.0.1/api?format=json",
    f"http://127.0.0.1/api?token={SECRET}",
    f"http://127.0.0.1/api?token=a@{SECRET}",
    f"htp://me:{SECRET}@127.0.0.1",
    f"http:/me:{SECRET}@127.0.0.1",
    f" http://{SECRET}@127.0.0.1",
    f"me:{SECRET}@127.0.0.1/api",
    f"http://me:{SECRET}@[::1",
    *(f"http://me:{SECRET}{mark}{SECRET}@127.0.0.1/birds.json" for mark in "/?#"),
]


@pytest.mark.parametrize("url", MISTYPED)
def test_a_mistyped_url_is_refused_without_its_credentials(url, rows, tmp_path):
    for attempt in (
        lambda: HTTPBackend(url),
        lambda: HTTPBackend(url.encode()),
        lambda: HTTPBackend("http://127.0.0.1", fallback=url),
        lambda: GitHubBackend(tmp_path, base_url=url),
        lambda: call_command("refresh_categories", source=url),
    ):
        with pytest.raises((ImproperlyConfigured, CommandError)) as raised:
            attempt()
        assert SECRET not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    "mistake",
    [
        {"SOURCE": [MISTYPED[0]]},
        {"SOURCE_HEADERS": f"Bearer {SECRET}"},
        {"SOURCE_HEADERS": {"Key": SECRET, "Count": 1}},
        {"BACKEND": MISTYPED[0]},
        {"BACKEND": "http", "OPTIONS": [("headers", SECRET)]},
        {"BACKEND": "http", "OPTIONS": {"url": MISTYPED[0]}},
        {"BACKEND": "http", "OPTIONS": {"url": "http://127.0.0.1", "fallback": {"headers": {"Key": SECRET}}}},
        {"BACKEND": "redis", "OPTIONS": {"backend": {"BACKEND": "http", "OPTIONS": SECRET}}},
    ],
)
def test_a_system_check_leaves_credentials_out(configure, mistake):
    configure(REFERENCES=mistake)
    (message,) = settings_errors()
    assert "must be" in message and SECRET not in message


def test_settings_leave_credentials_out(configure):
    given = {"SOURCE": MISTYPED[0], "SOURCE_HEADERS": {"Key": SECRET}}
    configure(REFERENCES=given)
    assert SECRET not in f"{config()} {options()}"
    with pytest.raises(ImproperlyConfigured, match="must be a dict, not this tuple"):
        configure(REFERENCES=(given,))
        config()
    configure(REFERENCES={})


def test_a_url_is_still_recognisable():
    assert shown("https://me:pw@example.org:8443/a/b.json?k=v#f") == "https://example.org:8443/a/b.json"
    assert shown("https://example.org/gh/data@main/b.json") == "https://example.org/gh/data@main/b.json"
