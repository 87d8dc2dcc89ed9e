"""The HTTP and GitHub backends, against a server on loopback."""

import json
import sys

import pytest
from django.core.exceptions import ImproperlyConfigured

from autocache_refs.references import FileSystemBackend, GitHubBackend, HTTPBackend
from autocache_refs.references.formats import decoding
from autocache_refs.references.sources import downloads
from tests.references.support import BIRDS, FAULTS, OLD_BIRDS, reply, write
from tests.support.servers import free_port

CLIP = "/Haidra-Org/AI-Horde-image-model-reference/refs/heads/main/clip.json"
TABLE = "/Haidra-Org/AI-Horde-text-model-reference/refs/heads/main/models.csv"


def impatient(fault):
    return {"retries": 0, "timeout": 0.1 if fault == "timeout" else 20}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_logged_and_the_next_call_tries_again(site, fault, caplog):
    site.publish("birds", BIRDS)
    backend = HTTPBackend(site.url.replace("//", "//me:secret@"), **impatient(fault))
    answer, cause = FAULTS[fault]
    site.script = [answer]
    assert backend.fetch_category("birds") is None
    assert cause in caplog.text and "secret" not in caplog.text
    backend._primary.downloader.timeout = 20
    assert backend.fetch_category("birds") == BIRDS


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_never_replaces_a_download(site, tmp_path, fault, caplog):
    site.pages[CLIP] = {"lens": {"name": "lens"}}
    good = GitHubBackend(tmp_path, base_url=site.url).fetch_category("clip")
    site.script = [FAULTS[fault][0]]
    restarted = GitHubBackend(tmp_path, base_url=site.url, serve_last_good=True, **impatient(fault))
    assert restarted.fetch_category("clip") == good
    assert FAULTS[fault][1] in caplog.text
    assert json.loads((tmp_path / "legacy/clip.json").read_text()) == site.pages[CLIP]
    assert json.loads((tmp_path / "clip.json").read_text())["lens"]["record_type"] == "clip"


def test_retries_are_bounded_and_only_for_passing_faults(site, monkeypatch):
    waits = []
    monkeypatch.setattr(downloads.time, "sleep", waits.append)
    site.publish("birds", BIRDS)
    site.script = [reply(429, headers={"Retry-After": 3600}), reply(503), FAULTS["hang-up"][0]]
    assert HTTPBackend(site.url, retries=3).fetch_category("birds") == BIRDS
    assert waits == [5, 1, 2]
    for status, attempts in [(500, 3), (404, 1)]:
        site.script = [reply(status)] * 5
        assert HTTPBackend(site.url).fetch_category("birds") is None
        assert len(site.script) == 5 - attempts


def test_a_body_is_bounded_in_size_and_time(site, monkeypatch, caplog):
    site.publish("birds", BIRDS)
    with monkeypatch.context() as patch:
        patch.setattr(downloads, "DEADLINE_FACTOR", 0)
        assert HTTPBackend(site.url).fetch_category("birds") is None
    assert "too slowly" in caplog.text
    monkeypatch.setattr(decoding, "MAX_FILE_SIZE", 10)
    site.script = [lambda handler: handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + b" " * 20 + b"{}")]
    assert HTTPBackend(site.url).fetch_category("birds") is None


def test_requests_are_conditional(site, tmp_path):
    site.publish("birds", BIRDS)
    site.pages[TABLE] = b"name,parameters_bn\nlab/tiny,1\n"
    replica = HTTPBackend(site.url, cache_ttl_seconds=0, headers={"Authorization": "token"})
    assert replica.fetch_category("birds") == replica.fetch_category("birds") == BIRDS
    github = GitHubBackend(tmp_path, base_url=site.url)
    assert list(github.fetch_category("text_generation")) == ["lab/tiny"]
    assert len(github.get_legacy_json("text_generation")) == 3
    assert github.fetch_category("lora") is None
    assert site.statuses == [200, 304, 200, 304, 404]
    assert site.requests[0][1]["Authorization"] == "token"


def test_fallback_and_then_the_last_good_copy(site, tmp_path):
    site.publish("birds", BIRDS)
    spare = write(tmp_path / "birds.json", {"spare": {}})
    backend = HTTPBackend(
        site.url, fallback=FileSystemBackend(tmp_path), retries=0, cache_ttl_seconds=0, serve_last_good=True
    )
    assert backend.fetch_category("birds") == BIRDS
    site.script = [reply(500)]
    assert backend.fetch_category("birds") == {"spare": {}}
    assert backend.fetch_category("birds") == BIRDS
    spare.unlink()
    site.script = [reply(500)]
    assert backend.fetch_category("birds") == BIRDS


def test_a_primary_that_is_down(tmp_path):
    write(tmp_path / "birds.json", BIRDS)
    write(tmp_path / "legacy/birds.json", OLD_BIRDS)
    url = f"http://127.0.0.1:{free_port()}"
    assert HTTPBackend(url, retries=0).fetch_all_categories() == {}
    backend = HTTPBackend(url, retries=0, fallback=FileSystemBackend(tmp_path))
    assert backend.fetch_all_categories() == {"birds": BIRDS}
    assert backend.get_legacy_json("birds") == OLD_BIRDS
    assert not backend.health_check()


@pytest.mark.parametrize(
    ("option", "value"),
    [("headers", "secret"), ("headers", {"Key": "secret\n"}), ("headers", {"Key": None}), ("branch", None)],
)
def test_a_bad_argument_is_named_without_showing_a_token(site, tmp_path, option, value):
    with pytest.raises(ImproperlyConfigured, match=f"^{option} must be") as raised:
        GitHubBackend(tmp_path, base_url=site.url, **{option: value})
    assert "secret" not in str(raised.value)


def test_without_httpx_the_error_names_the_extra(site, monkeypatch):
    monkeypatch.setitem(sys.modules, "httpx", None)
    with pytest.raises(ImproperlyConfigured, match=r"django-autocache-refs\[http\]"):
        HTTPBackend(site.url)
