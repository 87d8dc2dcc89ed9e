"""Backends written in the style of Horde's library."""

import asyncio
import inspect
import json

import pytest

from autocache_refs.models import AuditEvent
from autocache_refs.references import (
    MODEL_REFERENCE_CATEGORY,
    AuditOperation,
    AuditPayload,
    AuditTrailWriter,
    DatabaseBackend,
    FileSystemBackend,
    GitHubBackend,
    ModelReferenceBackend,
    ModelReferenceManager,
    RedisBackend,
    ReplicaBackendBase,
    ReplicateMode,
    SourceError,
)
from tests.references.support import events, write
from tests.support.queries import queries

CLIP = MODEL_REFERENCE_CATEGORY.clip


class Paths:
    def _get_file_path_for_validation(self, category):
        return self.folder / f"{category.value}.json"


class Folder(Paths, ReplicaBackendBase):
    def __init__(self, *, folder, replicate_mode=ReplicateMode.PRIMARY, audit_writer=None):
        self._audit_writer = audit_writer
        super().__init__(mode=replicate_mode, cache_ttl_seconds=60)
        self.folder = folder

    def fetch_category(self, category, *, force_refresh=False):
        def read():
            path = self._get_file_path_for_validation(category)
            if path.is_dir():
                raise SourceError("unreadable")
            return json.loads(path.read_text()) if path.exists() else None

        return self._fetch_with_cache(category, read, force_refresh=force_refresh)

    def fetch_all_categories(self, *, force_refresh=False):
        return {category: self.fetch_category(category) for category in MODEL_REFERENCE_CATEGORY}

    async def fetch_category_async(self, category, *, httpx_client=None, force_refresh=False):
        return {category.value: {}}

    def get_legacy_json(self, category, redownload=False):
        return {category.value: {}}

    def _additional_cache_validation(self, category):
        return bool(category.value)

    def supports_writes(self):
        return self.replicate_mode == self._replicate_mode == ReplicateMode.PRIMARY

    def update_model(self, category, model_name, record_dict, *, logical_user_id=None, request_id=None):
        write(self.folder / f"{category.value}.json", {model_name: record_dict})
        self._notify_invalidation(category)
        payload = AuditPayload.from_create(record_dict)
        self._append_v2_audit_event(
            category=category,
            model_name=model_name,
            operation=AuditOperation.CREATE,
            payload=payload,
            logical_user_id=logical_user_id,
            request_id=request_id,
        )
        self._append_legacy_audit_event(category, model_name, AuditOperation.CREATE, payload, logical_user_id)


@pytest.mark.parametrize("shared", [False, True])
def test_it_is_given_members_whoever_calls(rows, tmp_path, shared):
    backend, told = Folder(folder=tmp_path), []
    manager = ModelReferenceManager(RedisBackend(backend) if shared else backend)
    manager.register_invalidation_callback(lambda category: told.append(category.value))
    manager.update_model("clip", "a", {"n": 1})
    assert events() == []
    manager.update_model("clip", "a", {"n": 2}, logical_user_id="ann", request_id="r")
    assert events() == [("create", form, "clip", "a", "ann") for form in ("v2", "legacy")]
    assert AuditEvent.objects.get(domain="v2").request_id == "r"
    assert manager.get_model("clip", "a") == backend.fetch_category(category="clip")["a"] == {"n": 2}
    assert manager.get_legacy_json_string("ti") == '{"ti":{}}'
    manager.warm_cache()
    manager.mark_stale("clip")
    assert told == ["clip"] * 3
    assert inspect.iscoroutinefunction(backend.fetch_category_async)
    assert asyncio.run(backend.fetch_category_async("ti")) == {"ti": {}}


def test_it_serves_the_routes(rows, configure, client, tmp_path):
    write(tmp_path / "clip.json", {"a": {}})
    configure(REFERENCES={"BACKEND": Folder, "OPTIONS": {"folder": tmp_path}, "MODE": "replica"})
    assert not ModelReferenceManager().supports_writes()

    def get(path):
        return client.get(f"/api/model_references/{path}")

    for path, expected in {
        "v2/clip": {"a": {}},
        "v2/ti": {},
        "v2/model_categories": ["clip"],
        "v1/clip.json": {"clip": {}},
    }.items():
        assert get(path).json() == expected
    assert {get(path).status_code for path in ("v2/fish", "v1/fish", "v2/fish/model/a")} == {422}
    for path in ("v2/image_generation/baselines/export", "v1/metadata/last_updated", "v2/search"):
        assert get(path).status_code == 200
    (tmp_path / "ti.json").mkdir()
    assert get("v2/ti").status_code == 503


def test_mark_stale_reaches_a_backend_with_a_cache_of_its_own():
    class Own(ModelReferenceBackend):
        held = {"clip": {}}

        def fetch_category(self, category, *, force_refresh=False):
            return self.held.get(category.value)

        def _mark_stale_impl(self, category):
            del self.held[category.value]

    ModelReferenceManager(Own()).mark_stale("clip")
    assert Own.held == {}


def test_its_own_audit_writer_is_used_and_cannot_break_a_write(rows, tmp_path, caplog):
    class Broken(AuditTrailWriter):
        def append_event(self, **event):
            raise OSError

    backend = Folder(folder=tmp_path, audit_writer=Broken())
    backend.update_model(CLIP, "a", {}, logical_user_id="ann")
    assert backend.fetch_category(CLIP) == {"a": {}} and "could not be audited" in caplog.text


@pytest.mark.databases
def test_a_member_and_its_name_are_one_category(each_store, tmp_path):
    for backend in (DatabaseBackend(), RedisBackend(FileSystemBackend(tmp_path, replicate_mode="primary"))):
        for writer, reader in ((CLIP, "clip"), ("clip", CLIP)):
            backend.update_model(writer, "a", record := {"by": type(writer).__name__}, logical_user_id="ann")
            assert backend.get_model(reader, "a") == backend.fetch_category(reader)["a"] == record
            with queries(0):
                assert backend.get_model(writer, "a") == backend.fetch_category(writer)["a"] == record
        assert [category.value for category in backend.fetch_all_categories()] == ["clip"]
    assert {event[2] for event in events()} == {"clip"}


def test_github_needs_no_folder(site, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    site.pages["/Haidra-Org/AI-Horde-image-model-reference/refs/heads/main/clip.json"] = {"a": {"name": "a"}}
    for mode in ReplicateMode:
        backend = GitHubBackend(replicate_mode=mode, base_url=site.url)
        assert list(backend.fetch_category(CLIP)) == ["a"]
        assert (backend.replicate_mode, backend.supports_writes()) == (mode, False)
    assert backend.get_category_file_path(CLIP).is_relative_to(tmp_path)
    assert GitHubBackend(base_url=site.url, branch="other").base_path != backend.base_path
