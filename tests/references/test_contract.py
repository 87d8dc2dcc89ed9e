"""What every backend, and the manager, must do."""

import asyncio
import json
from types import SimpleNamespace

import pytest
from asgiref.sync import async_to_sync

from autocache_refs import references as refs
from autocache_refs.models import AuditEvent
from tests.references.support import BIRDS, OLD_BIRDS, events, same, write

WRITABLE = ["database", "filesystem", "redis", "redis-over-rows", "manager"]
writable = pytest.mark.parametrize("subject", WRITABLE, indirect=True)
pytestmark = pytest.mark.databases


@pytest.fixture(params=[*WRITABLE, "http", "github"])
def subject(request, birds, tmp_path, configure):
    """A backend that holds BIRDS, and a way to change the crow behind its back."""
    kind, legacy = request.param, OLD_BIRDS
    changed = {**BIRDS, "crow": {"song": "kraa"}}
    if kind.startswith("redis"):
        request.getfixturevalue("on_redis")
    if kind in ("filesystem", "redis"):
        write(tmp_path / "birds.json", BIRDS)
        write(tmp_path / "legacy/birds.json", OLD_BIRDS)
        backend, change = refs.FileSystemBackend(tmp_path), lambda: write(tmp_path / "birds.json", changed)
    elif kind == "http":
        site = request.getfixturevalue("site")
        site.publish("birds", BIRDS, OLD_BIRDS)
        backend, change = refs.HTTPBackend(site.url), lambda: site.publish("birds", changed)
    elif kind == "github":
        site, path, legacy = request.getfixturevalue("site"), "/me/data/refs/heads/main/birds.json", BIRDS
        configure(REFERENCES={"CONVERTERS": {"birds": dict}})
        site.pages[path] = BIRDS
        backend = refs.GitHubBackend(
            tmp_path, base_url=site.url, owner="me", repository="data", categories=["birds"]
        )
        change = lambda: site.pages.update({path: changed})  # noqa: E731
    else:
        backend = refs.ModelReferenceManager() if kind == "manager" else birds
        change = lambda: refs.DatabaseBackend().update_model("birds", "crow", changed["crow"])  # noqa: E731
    if kind.startswith("redis"):
        backend = refs.RedisBackend(backend)
    return SimpleNamespace(backend=backend, change=change, legacy=legacy, kind=kind)


def test_reads_keep_order_and_types(subject):
    backend = subject.backend
    for _ in ("cold", "warm"):
        assert same(backend.fetch_category("birds"), BIRDS)
        assert same(backend.fetch_all_categories(), {"birds": BIRDS})
        assert same(backend.get_legacy_json("birds"), subject.legacy)
        assert same(json.loads(backend.get_legacy_json_string("birds")), subject.legacy)
        assert all(same(backend.get_model("birds", name), record) for name, record in BIRDS.items())
    assert backend.get_all_category_file_paths() == {"birds": backend.get_category_file_path("birds")}
    assert (backend.get_category_file_path("birds") is not None) == (
        subject.kind in ("filesystem", "redis", "github")
    )


def test_async_reads_agree(subject):
    async def read():
        many = [subject.backend.fetch_category_async("birds") for _ in range(3)]
        return await asyncio.gather(*many, subject.backend.fetch_all_categories_async())

    assert same(async_to_sync(read)(), [BIRDS, BIRDS, BIRDS, {"birds": BIRDS}])
    subject.change()
    fresh = async_to_sync(subject.backend.fetch_category_async)("birds", force_refresh=True)
    assert fresh["crow"] == subject.backend.get_model("birds", "crow") == {"song": "kraa"}


def test_what_does_not_exist_is_none(subject):
    backend = subject.backend
    for name in ("fish", "BIRDS", "birds ", "../birds", "", "a\0b", "\ud800", "x" * 5000):
        assert backend.fetch_category(name) is backend.get_legacy_json_string(name) is None
        assert backend.get_model(name, "wren") is backend.get_model("birds", name) is None
        assert backend.get_category_file_path(name) is None


def test_a_result_is_the_callers_own(subject):
    backend = subject.backend
    for _ in ("cold", "warm"):
        backend.fetch_category("birds")["wren"]["a"]["b"].clear()
        backend.get_model("birds", "wren")["a"].clear()
        backend.get_legacy_json("birds")["crow"].clear()
    assert same(backend.fetch_category("birds"), BIRDS)
    assert same(backend.get_model("birds", "wren"), BIRDS["wren"])
    assert same(backend.get_legacy_json("birds"), subject.legacy)


def test_mark_stale(subject, caplog):
    backend, told = subject.backend, []
    assert not backend.needs_refresh("birds")
    backend.warm_cache()
    assert not backend.needs_refresh("birds")
    subject.change()
    backend.register_invalidation_callback(lambda category: 1 / 0)
    backend.register_invalidation_callback(told.append)
    backend.mark_stale("birds")
    assert backend.needs_refresh("birds")
    assert backend.fetch_category("birds")["crow"] == {"song": "kraa"}
    assert not backend.needs_refresh("birds")
    assert told == ["birds"]
    assert "ZeroDivisionError" in caplog.text


def test_health_and_statistics(subject):
    subject.backend.fetch_category("birds")
    subject.backend.fetch_category("birds")
    statistics = subject.backend.get_statistics()
    assert (statistics["hits"], statistics["fetches"]) == (1, 1)
    assert subject.backend.health_check()
    assert subject.backend.supports_writes() == (subject.kind in WRITABLE)


@writable
def test_writes_are_seen_and_audited(subject):
    backend, who, told = subject.backend, {"logical_user_id": "u1", "request_id": "r1"}, []
    backend.warm_cache()
    backend.register_invalidation_callback(told.append)
    backend.update_model("birds", "auk", {"n": 1}, **who)
    backend.update_model("birds", "wren", {"song": "trill", "mass": 1}, **who)
    backend.delete_model("birds", "crow", **who)
    backend.update_model("birds", "v1/only", {})
    backend.update_model_legacy("birds", "auk", {"old": 1}, **who)
    backend.delete_model_legacy("birds", "wren", **who)
    found = backend.fetch_category("birds")
    assert list(found) == ["wren", 'owl/barn "pale" 100%', "auk", "v1/only"]
    assert same(found["wren"], {"song": "trill", "mass": 1})
    assert list(backend.get_legacy_json("birds")) == ["crow", "v1/only", "auk"]
    assert told == ["birds"] * 6
    assert [event[:2] for event in events()] == [
        ("create", "v2"), ("update", "v2"), ("delete", "v2"), ("create", "legacy"), ("delete", "legacy"),
    ]  # fmt: skip
    assert set(AuditEvent.objects.values_list("logical_user_id", "request_id")) == {("u1", "r1")}
    assert same(AuditEvent.objects.get(operation="update").payload["delta"]["mass"], {"old": 1.0, "new": 1})


@writable
def test_a_write_creates_its_category_and_an_empty_one_stays(subject):
    backend = subject.backend
    assert backend.fetch_category("fish") is None
    backend.update_model_legacy("fish", "cod", {})
    assert backend.list_categories() == ["birds", "fish"]
    backend.delete_model_legacy("fish", "cod")
    assert (backend.fetch_category("fish"), backend.get_legacy_json("fish")) == ({}, None)


@writable
def test_bad_writes_change_nothing(subject):
    backend = subject.backend
    for category, name in [("birds", "dodo"), ("birds", "v1/only"), ("fish", "cod"), ("../x", "\0")]:
        with pytest.raises(KeyError):
            backend.delete_model(category, name, logical_user_id="u1")
    for category, name, record, cause in [
        ("../birds", "a", {}, "slash"),
        ("stable_diffusion", "a", {}, "reserved"),
        ("birds", "a" * 256, {}, "limit is 255"),
        ("birds", "a", [], "JSON object"),
        ("birds", "a", {"n": float("nan")}, "NaN"),
        ("birds", "a", {"n": "\0"}, "NUL"),
        ("birds", "a", {1: 2}, "key must be text"),
        ("birds", "a", {"n": {1}}, "type set"),
    ]:
        with pytest.raises(refs.InvalidData, match=cause):
            backend.update_model(category, name, record, logical_user_id="u1")
    assert same(backend.fetch_all_categories(), {"birds": BIRDS})
    assert events() == []


def test_replicas_refuse_writes(rows, tmp_path, site):
    for backend in (
        refs.DatabaseBackend("replica"),
        refs.RedisBackend(refs.FileSystemBackend(tmp_path, refs.ReplicateMode.REPLICA)),
        refs.ModelReferenceManager(refs.HTTPBackend(site.url)),
        refs.GitHubBackend(tmp_path, base_url=site.url),
    ):
        for refused in (backend.update_model, backend.update_model_legacy):
            with pytest.raises(refs.ReadOnlyBackend, match="replica"):
                refused("birds", "a", {})
        for refused in (backend.delete_model, backend.delete_model_legacy):
            with pytest.raises(refs.ReadOnlyBackend, match="replica"):
                refused("birds", "a")
    assert site.requests == []
