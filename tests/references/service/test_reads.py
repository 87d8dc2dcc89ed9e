import re
import time

import pytest
from django.contrib.auth.models import User
from django.core.management import CommandError

from autocache_refs import urls
from autocache_refs.models import Category, Reference
from autocache_refs.references import HTTPBackend
from autocache_refs.references.horde.categories import KNOWN
from tests.references.service.support import ANONYMOUS, Caller, image
from tests.references.support import run, write


def test_a_bare_site_answers_hordes_library_and_lists_nothing(rows, anyone, client):
    assert len(KNOWN) == 15
    for name in KNOWN:
        assert anyone.get(f"v2/{name}") == Caller(ANONYMOUS).get(f"v2/{name}/pending") == {}
        assert anyone.status("GET", f"v2/{name}/model/x") == 404
        assert anyone.status("GET", f"v1/{name}") == (200 if name in ("lora", "ti") else 404)
    assert anyone.get("v1/lora.json") == {}
    assert [anyone.status("GET", f"v1/{name}") for name in ("db.json", "stable_diffusion")] == [404, 404]
    for path in ("v2/fish", "v1/fish", "v2/fish/pending", "v2/fish/search", "statistics/fish"):
        assert Caller(ANONYMOUS).status("GET", path) == 422
    assert anyone.get("v2/image_generation/baselines/export")["baselines"] == {}
    assert client.get("/api/heartbeat").json() == {"status": "ok", "ai_horde": {"degraded": False}}

    assert anyone.get("v2/model_categories") == anyone.get("v1/model_categories") == []
    assert not Category.objects.exists()
    client.force_login(User.objects.create_superuser("editor"))
    assert "queuedchange" not in client.get("/admin/").text


def test_a_known_category_that_cannot_be_read_is_not_empty(rows, anyone, configure, tmp_path):
    write(tmp_path / "ti.json", "{")
    write(tmp_path / "legacy/ti.json", "{")
    write(tmp_path / "image_baselines.json", "{")
    configure(REFERENCES={"BACKEND": "filesystem", "OPTIONS": {"base_path": tmp_path}})
    paths = ["v2/ti", "v1/ti", "v2/ti/model/x", "statistics/ti", "v2/search", "v1/metadata/last_updated"]
    for path in [*paths, "v2/image_generation/baselines/export"]:
        assert anyone.status("GET", path) == 503, path


def test_a_replica_does_not_take_a_stand_in_for_an_emptied_category(rows, client, site):
    def relay(handler):
        response = answers[handler.path]
        handler.send(response.status_code, response.content, {"ETag": response.get("ETag", "")})

    answers = {path: client.get(f"/api{path}") for path in ["/model_references/v2/clip"]}
    site.script += [relay, relay]
    assert HTTPBackend(site.url).fetch_category("clip") is None
    rows.update_model("clip", "mine", {})
    with pytest.raises(CommandError):
        run("refresh_categories", "clip", "--source", site.url, "--prune")
    assert rows.fetch_category("clip") == {"mine": {}} and not site.script


def test_read_access_guards_every_route(primary, serve, requestor, approver):
    serve(READ_ACCESS="staff")
    statuses = set()
    for pattern in urls.urlpatterns:
        path = re.sub("<.*?>", "clip", re.sub("<int:.*?>", "1", str(pattern.pattern)))
        response = approver.client.get(f"/api/{path}")
        assert response.status_code == (403 if "GET" in response["Allow"] else 405), path
        statuses.add(response.status_code)
    assert statuses == {403, 405}


def test_baselines_are_the_category(primary, anyone):
    export = anyone.get("v2/image_generation/baselines/export")
    updated_at = int(Category.objects.get(name="image_baselines").changed_at.timestamp())
    assert export == {
        "metadata": {"schema_version": 1, "revision": 1, "updated_at": updated_at},
        "baselines": {"sketch_1": {"name": "sketch_1"}},
    }


@pytest.mark.databases
def test_last_updated_grows_with_each_kind_of_change_and_only_then(rows, anyone):
    def poll():
        (found,) = {anyone.get(f"{form}/metadata/last_updated")["last_updated"] for form in ("v1", "v2")}
        return found

    assert poll() is None
    rows.update_model("clip", "a", {})
    last = poll()
    assert last == int(Category.objects.get().changed_at.timestamp())
    for change in (
        lambda: rows.update_model("clip", "a", {"n": 1}),
        lambda: rows.update_model_legacy("clip", "a", {}),
        lambda: Reference.objects.update(record={"n": 2}),
        lambda: Category.objects.all().delete(),
    ):
        change()
        assert last < (last := poll()) == poll()
    assert last <= time.time() + 4


def test_last_updated_follows_files(rows, anyone, configure, tmp_path):
    configure(REFERENCES={"BACKEND": "filesystem", "OPTIONS": {"base_path": tmp_path}})
    path = write(tmp_path / "clip.json", {})
    first = anyone.get("v1/metadata/last_updated")["last_updated"]
    assert first == int(path.stat().st_mtime)
    write(path, {"a": {}})
    assert anyone.get("v1/metadata/last_updated")["last_updated"] > first


@pytest.fixture
def catalogue(rows):
    downloads = [{"file_url": "https://a.example/1"}, {"file_url": "https://b.example/2"}, {"file_url": ""}]
    for record in (
        image("Dawn", tags=["sky", "warm", "sky"], style="photo", size_on_disk_bytes=2**33),
        image("dusk", tags=["sky"], nsfw=True, size_on_disk_bytes=7, config={"download": downloads}),
        image(
            "Noon",
            baseline="sketch_2",
            inpainting=True,
            tags="odd",
            config={"download": [{"file_url": "//["}]},
        ),
    ):
        rows.update_model("image_generation", record["name"], record)
    rows.update_model("text_generation", "lab/Quill-7B-Chat", {"nsfw": True})
    rows.update_model("text_generation", "lab/Other", {"text_model_group": "Quill"})
    rows.update_model("text_generation", "lab/Ink", {"text_model_group": "Ink"})
    rows.update_model("clip", "dawn-clip", {"name": "dawn-clip"})
    rows.update_model("image_baselines", "dawn_1", {"name": "dawn_1"})


def test_statistics(catalogue, anyone):
    found = anyone.get("statistics/image_generation")
    assert abs(found.pop("computed_at") - time.time()) < 60
    assert found == {
        "category": "image_generation",
        "total_models": 3,
        "nsfw_count": 1,
        "baseline_distribution": {
            "sketch_1": {"baseline": "sketch_1", "count": 2, "percentage": 66.67},
            "sketch_2": {"baseline": "sketch_2", "count": 1, "percentage": 33.33},
        },
        "top_tags": [
            {"tag": "sky", "count": 2, "percentage": 66.67},
            {"tag": "warm", "count": 1, "percentage": 33.33},
        ],
        "top_styles": [{"tag": "photo", "count": 1, "percentage": 33.33}],
        "download_stats": {
            "total_download_entries": 4,
            "total_size_bytes": 2**33 + 7,
            "hosts": {"a.example": 1, "b.example": 1},
        },
    }
    assert anyone.get("statistics/ti")["total_models"] == 0


def test_only_the_commonest_tags_are_listed(rows, anyone):
    rows.update_model("birds", "a", {"tags": [str(number) for number in range(30)]})
    rows.update_model("birds", "b", {"tags": ["29"]})
    tags = [share["tag"] for share in anyone.get("statistics/birds")["top_tags"]]
    assert (len(tags), tags[0]) == (20, "29")


def test_text_groups(catalogue, anyone):
    assert anyone.get("v2/text_generation/groups") == {"groups": ["Ink", "Quill"]}
    found = anyone.get("v2/text_generation/group?name=Quill")
    assert found["group_name"] == "Quill"
    assert [member["name"] for member in found["members"]] == ["lab/Quill-7B-Chat", "lab/Other"]
    anyone.get("v2/text_generation/group?name=quill", 404)
    anyone.get("v2/text_generation/group", 422)


def test_search(catalogue, anyone):
    for path, names in {
        "image_generation/search": ["Dawn", "dusk", "Noon"],
        "image_generation/search?name_contains=D": ["Dawn", "dusk"],
        "image_generation/search?nsfw=false&inpainting=False": ["Dawn"],
        "image_generation/search?baseline=sketch_2": ["Noon"],
        "image_generation/search?tags_any=warm&tags_any=sky": ["Dawn", "dusk"],
        "image_generation/search?tags_all=warm&tags_all=sky": ["Dawn"],
        "image_generation/search?tags_none=warm&tags_none=o": ["dusk", "Noon"],
        "image_generation/search?sort_by=size_on_disk_bytes": ["dusk", "Dawn", "Noon"],
        "image_generation/search?sort_by=size_on_disk_bytes&sort_desc=true": ["Dawn", "dusk", "Noon"],
        "image_generation/search?sort_by=tags": ["Noon", "Dawn", "dusk"],
        "search?name_contains=DAWN": ["dawn-clip", "Dawn"],
        "search?nsfw=true": ["dusk", "lab/Quill-7B-Chat"],
        "search?nsfw=false&name_contains=dawn": ["Dawn"],
        "ti/search": [],
    }.items():
        assert [record["name"] for record in anyone.get(f"v2/{path}")["results"]] == names, path
    page = anyone.get("v2/image_generation/search?offset=1&limit=1")
    assert page | {"results": 0} == {"results": 0, "total": 3, "offset": 1, "limit": 1, "has_more": True}
    assert not anyone.get("v2/image_generation/search?offset=2&limit=1")["has_more"]
    for query in ("limit=0", "limit=501", "offset=-1", f"offset={'9' * 5000}", "nsfw=maybe"):
        assert query.split("=")[0] in anyone.get(f"v2/search?{query}", 422)["detail"]
    for path in ("clip/search?nsfw=true", "text_generation/search?inpainting=true", "search?sort_by=wings"):
        anyone.get(f"v2/{path}", 400)


def test_categories_named_like_routes_are_still_served(rows, anyone):
    for name in ("search", "metadata", "me", "pending_queue"):
        rows.update_model(name, "pending", {"in": name})
        assert anyone.get(f"v2/{name}") == {"pending": {"in": name}}
        assert anyone.get(f"v2/{name}/model/pending") == {"in": name}
