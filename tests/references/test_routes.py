from urllib.parse import quote

import pytest
from django.contrib.auth.models import User

from autocache_refs.models import Category
from autocache_refs.references import DatabaseBackend, FileSystemBackend, HTTPBackend, ModelReferenceManager
from autocache_refs.references.manager import settings_errors
from tests.references.support import BIRDS, OLD_BIRDS, run, same, write
from tests.support.queries import queries

V1, V2 = "/api/model_references/v1/", "/api/model_references/v2/"


def test_answers(birds, client):
    Category.objects.create(name="empty")
    birds.update_model_legacy("image_generation", "i", {})
    birds.update_model_legacy("text_generation", "t", {})
    names = ["birds", "empty", "image_generation", "text_generation"]
    for url, expected in {
        f"{V2}birds": BIRDS,
        f"{V2}empty": {},
        **{f"{V2}birds/model/{quote(name)}": record for name, record in BIRDS.items()},
        f"{V1}birds": OLD_BIRDS,
        f"{V1}birds.json": OLD_BIRDS,
        f"{V1}stable_diffusion": {"i": {}},
        f"{V1}stable_diffusion.json": {"i": {}},
        f"{V1}db.json": {"t": {}},
        f"{V1}model_categories": names,
        f"{V2}model_categories": names,
        "/api/replicate_mode": {"replicate_mode": "PRIMARY", "canonical_format": "v2", "writable": True},
    }.items():
        assert same(client.get(url).json(), expected), url
    for url, status in {
        f"{V2}fish": 422,
        f"{V1}fish.json": 422,
        f"{V2}%00": 422,
        f"{V2}fish/model/cod": 422,
        f"{V1}empty": 404,
        f"{V2}birds/model/dodo": 404,
    }.items():
        response = client.get(url)
        assert (response.status_code, list(response.json())) == (status, ["detail"]), url
    assert client.post(f"{V2}birds").status_code == 405


def test_etags(birds, client):
    etag = client.get(f"{V2}birds")["ETag"]
    with queries(0):
        response = client.get(f"{V2}birds", headers={"If-None-Match": etag})
    assert (response.status_code, response.content, response["ETag"]) == (304, b"", etag)
    birds.update_model("birds", "auk", {})
    assert "auk" in client.get(f"{V2}birds", headers={"If-None-Match": etag}).json()


def has_token(request):
    return request.headers.get("Authorization") == "token"


@pytest.mark.parametrize(
    ("access", "statuses"),
    [
        ("public", [200, 200, 200, 200]),
        ("authenticated", [403, 403, 200, 200]),
        ("staff", [403, 403, 403, 200]),
        (f"{__name__}.has_token", [403, 200, 403, 403]),
    ],
)
def test_who_may_read(birds, client, configure, settings, access, statuses):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.contrib.auth.middleware.LoginRequiredMiddleware"]
    configure(REFERENCES={"READ_ACCESS": access})
    responses = [client.get(f"{V2}birds"), client.get(f"{V2}birds", headers={"Authorization": "token"})]
    for staff in (False, True):
        client.force_login(User.objects.create(username=str(staff), is_staff=staff))
        responses.append(client.get(f"{V2}birds"))
    assert [response.status_code for response in responses] == statuses
    assert {"private" in response["Cache-Control"] for response in responses} == {access != "public"}


def test_an_unreadable_category_is_not_served_as_absent(rows, client, configure, tmp_path):
    write(tmp_path / "birds.json", "{")
    write(tmp_path / "legacy/birds.json", "{")
    configure(REFERENCES={"BACKEND": "filesystem", "OPTIONS": {"base_path": tmp_path}})
    for url in (f"{V2}birds", f"{V1}birds", f"{V2}birds/model/wren"):
        response = client.get(url)
        assert response.status_code == 503 and str(tmp_path) not in response.text


def test_the_routes_respect_a_subclass(birds, client, configure):
    class Censored(DatabaseBackend):
        def fetch_category(self, category, **options):
            return {}

    configure(REFERENCES={"BACKEND": Censored})
    assert client.get(f"{V2}birds").json() == {}


def test_a_replica_follows_a_live_primary(live_site, birds):
    replica = HTTPBackend(f"{live_site}/api/", cache_ttl_seconds=0)
    assert same(replica.fetch_all_categories(), {"birds": BIRDS})
    assert same(replica.get_legacy_json("birds"), OLD_BIRDS)
    assert "0 added, 0 changed, 0 removed\n" in run(
        "refresh_categories", "--source", f"{live_site}/api", "--prune"
    )
    birds.delete_model("birds", "wren")
    birds.update_model("a b?#%é", "x", {})
    assert replica.get_model("birds", "wren") is replica.fetch_category("fish") is None
    assert replica.fetch_category("a b?#%é") == {"x": {}}
    assert replica.get_statistics()["errors"] == 0


def test_the_manager_builds_nested_backends(configure, tmp_path, site):
    spare = {"BACKEND": "filesystem", "OPTIONS": {"base_path": tmp_path}}
    http = {"BACKEND": "http", "OPTIONS": {"url": site.url, "fallback": spare}}
    configure(REFERENCES={"BACKEND": "redis", "OPTIONS": {"backend": http}, "MODE": "replica"})
    assert settings_errors() == site.requests == []
    assert ModelReferenceManager().backend is ModelReferenceManager().backend
    assert isinstance(ModelReferenceManager().backend.backend.fallback, FileSystemBackend)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"READ_ACESS": "staff"}, "READ_ACCESS"),
        ({"READ_ACCESS": "admins"}, "'staff'"),
        ({"BACKEND": "mongo"}, "'database'"),
        ({"BACKEND": dict}, "subclass"),
        ({"BACKEND": "filesystem"}, "base_path"),
        ({"BACKEND": "http", "OPTIONS": {"url": "example.org"}}, "https://"),
        ({"BACKEND": "redis", "OPTIONS": {"backend": {"BACKEND": "database"}, "cache": "no"}}, "'default'"),
        ({"MODE": "leader"}, "'primary'"),
        ({"ENCODING": "hex"}, "text encoding"),
        ({"CONVERTERS": {"a": "no.such"}}, "No module"),
    ],
)
def test_mistakes_in_settings(configure, given, cause):
    configure(REFERENCES=given)
    (error,) = settings_errors()
    assert "AUTOCACHE['REFERENCES']" in error and cause in error


def test_behind_the_page_cache(birds, client, settings, configure):
    settings.MIDDLEWARE = ["autocache_refs.middleware.PageCacheMiddleware", *settings.MIDDLEWARE]
    for url in (f"{V2}birds", f"{V1}birds", f"{V2}model_categories"):
        first = client.get(url)
        again = client.get(url, headers={"If-None-Match": first["ETag"]})
        assert (again.status_code, "hit" in again["Cache-Status"]) == (304, True)
        assert "no-cache" in again["Cache-Control"]
    birds.update_model("birds", "auk", {})
    birds.update_model("fish", "cod", {})
    assert "auk" in client.get(f"{V2}birds").json()
    assert "fish" in client.get(f"{V2}model_categories").json()

    configure(REFERENCES={"READ_ACCESS": has_token})
    assert client.get(f"{V2}birds").status_code == 403
    assert "no-cache" in client.get(f"{V2}birds", headers={"Authorization": "token"})["Cache-Status"]
