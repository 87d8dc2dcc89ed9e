import json
import os
import re
import shutil
import sqlite3
from contextlib import closing
from urllib.parse import urlsplit

import psycopg
import pytest

from tests.example.site import ROOT, Site, cost, warm
from tests.support import databases
from tests.support.servers import missing

PAGES = {
    "/": "Wuthering Heights",
    "/subjects/gothic/": "Frankenstein",
    "/books/war-and-peace/": "Constance Garnett",
    "/people/": "Selma Lagerlöf",
    "/people/wilkie-collins/": "No Thoroughfare",
    "/authorship/": "Alphonse de Neuville",
    "/figures/": "Russian",
    "/catalogue/": "Duodecimo",
    "/catalogue/typefaces/": "Giambattista Bodoni",
}


@pytest.fixture(scope="module")
def site(new_site):
    return new_site()


@pytest.fixture(scope="module")
def http(site):
    with site.serve() as client:
        yield client


def content(response):
    page = response.text.partition('<aside class="meter')[0]
    return re.sub(r'name="csrfmiddlewaretoken" value="\w+"', "", page)


def rows(site):
    with closing(sqlite3.connect(site.folder / "library.sqlite3")) as database:
        return [line for line in database.iterdump() if line.startswith('INSERT INTO "library_')]


def shows_a_commands_edit(site, http):
    paths = ["/", "/books/emma/", "/people/jane-austen/", "/subjects/comedy/", "/authorship/"]
    for path in [*paths, "/books/middlemarch/"]:
        warm(http, path)
    site.manage("rename_book", "emma", "<!--query-count--><script>Emma & co</script>")
    assert cost(http.get("/books/middlemarch/")) == 0
    for path in paths:
        page = http.get(path).text
        assert "&lt;!--query-count--&gt;&lt;script&gt;Emma &amp; co&lt;/script&gt;" in page
        assert "<script>" not in page


@pytest.mark.parametrize(("path", "text"), PAGES.items())
def test_a_page_is_the_same_cold_warm_and_uncached(site, http, path, text):
    shutil.rmtree(site.folder / "cache", ignore_errors=True)
    first, second, plain = http.get(path), http.get(path), http.get(f"{path}?cache=off")
    assert cost(first) > 0 and cost(plain) > 0
    assert cost(second) == 0
    assert text in content(first)
    assert content(first) == content(second) == content(plain)


def test_the_count_includes_queries_made_by_the_template(http):
    page = http.get("/books/war-and-peace/?cache=off")
    listed = re.findall(r"<li><code>(.*?)</code></li>", page.text)
    assert len(listed) == cost(page)
    assert any("library_language" in sql for sql in listed)  # only the template reads `book.language`


def test_the_running_site_shows_a_commands_edit_as_text(site, http):
    shows_a_commands_edit(site, http)


def test_a_bad_rename_is_refused(site):
    unknown, blank = site.run("rename_book", "ulysses", "Ulysses"), site.run("rename_book", "emma", "")
    assert (unknown.returncode, blank.returncode) == (1, 1)
    assert "No book has the slug 'ulysses'" in unknown.stderr
    assert "cannot be blank" in blank.stderr


def test_seeding_again_changes_nothing_and_keeps_edits(site):
    site.manage("rename_book", "jane-eyre", "Jane Eyre: An Autobiography")
    before = rows(site)
    assert "(0 new)" in site.manage("seed_library")
    assert rows(site) == before != []


def test_the_tour_measures_what_the_site_serves_and_undoes_its_edits(site, http):
    before = rows(site)
    output = site.manage("tour")
    lines = [line.split() for line in output.splitlines() if line.startswith("  /")]
    table = {path: [int(count) for count in counts] for path, *counts in lines}
    assert rows(site) == before
    for path, (uncached, cold, warmed, _, _, again) in table.items():
        assert uncached == cost(http.get(f"{path}?cache=off"))
        assert cold > warmed == again == 0
    edit, bulk = 3, 4
    assert table["/books/sense-and-sensibility/"][edit] > 0
    assert table["/books/frankenstein/"][edit] == 0
    assert table["/books/frankenstein/"][bulk] > 0
    assert re.findall(r"(\w+) `automatic` +(\d+)", output) == [
        ("without", str(table["/figures/"][0])),
        ("with", "0"),
    ]


def test_the_routes_serve_the_catalogues_files(http):
    files = sorted((ROOT / "example_project/library/data/catalogue").glob("*.json"))
    assert http.get("/api/model_references/v2/model_categories").json() == [file.stem for file in files] != []
    for file in files:
        path = f"/api/model_references/v2/{file.stem}"
        first = http.get(path)
        assert list(first.json().items()) == list(json.loads(file.read_bytes()).items())
        again = http.get(path, headers={"If-None-Match": first.headers["ETag"]})
        assert (again.status_code, again.headers["X-Query-Count"]) == (304, "0")
    assert http.get("/catalogue/bindings/").status_code == 404


def test_the_running_site_shows_a_refresh(site, http, tmp_path):
    record = {"name": "<b>Didot</b>", "items": [1.0, None]}
    (tmp_path / "typefaces.json").write_text(json.dumps({"Didot": record}))
    warm(http, "/catalogue/typefaces/")
    site.manage("refresh_categories", "--source", str(tmp_path))
    page = http.get("/catalogue/typefaces/").text
    assert "<h2>&lt;b&gt;Didot&lt;/b&gt;</h2>" in page and "<dt>Items</dt><dd>[1.0, null]</dd>" in page
    site.manage("refresh_categories", "--prune")
    assert "Didot" not in http.get("/catalogue/typefaces/").text


def test_no_migration_is_missing(site):
    assert "No changes detected" in site.manage("makemigrations", "library", "--check", "--dry-run")


def test_the_admin_password_is_random_and_kept_until_reset(site, http):
    def accepted(password):
        http.get("/admin/login/")
        form = {"username": "librarian", "password": password}
        response = http.post("/admin/login/", data=form, headers={"X-CSRFToken": http.cookies["csrftoken"]})
        http.cookies.clear()
        return response.status_code == 302

    first = re.search(r"random password (\S+)", site.manage("create_librarian"))[1]
    assert first not in site.manage("create_librarian")
    assert accepted(first)
    second = re.search(r"random password (\S+)", site.manage("create_librarian", "--reset"))[1]
    assert accepted(second) and not accepted(first)


@pytest.mark.parametrize("server", ["gunicorn", "uvicorn"])
def test_with_debug_off(new_site, server):
    with new_site(EXAMPLE_DEBUG="0").serve(server) as http:
        first = http.get("/authorship/")
        assert cost(first) > 0 and "SELECT" not in first.text
        warm(http, "/authorship/")
        assert http.get("/static/library/site.css").headers["Content-Type"].startswith("text/css")
        http.get("/books/ulysses/")
        absent = http.get("/books/ulysses/")
        assert (absent.status_code, cost(absent)) == (404, 0)


def test_with_the_cache_off(new_site):
    with new_site(EXAMPLE_CACHE="0").serve() as http:
        assert cost(http.get("/")) == cost(http.get("/")) == cost(http.get("/?cache=off")) > 0


def test_a_mistyped_switch_is_named(tmp_path):
    assert "EXAMPLE_DEBUG must be 1 or 0" in Site(tmp_path, EXAMPLE_DEBUG="nope").run("check").stderr


@pytest.fixture
def postgresql():
    """An administrator's connection, and the URL of an empty database."""
    url = urlsplit(databases.SERVERS["postgresql"][1])
    try:
        admin = psycopg.connect(url._replace(path="/postgres").geturl(), autocommit=True, connect_timeout=5)
    except psycopg.OperationalError:
        missing(f"no postgresql server at {url.hostname}:{url.port}")
    name = f"autocache_example_{os.getpid()}"
    with admin:
        admin.execute(f"CREATE DATABASE {name}")
        yield admin, url._replace(path=f"/{name}").geturl()
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def test_on_postgresql_and_redis(tmp_path, redis_server, postgresql):
    admin, url = postgresql
    redis_server.client.flushall()
    variables = {"DATABASE_URL": url, "REDIS_URL": redis_server.url}
    site = Site(tmp_path, EXAMPLE_DEBUG="0", EXAMPLE_CONN_MAX_AGE="600", **variables).install()
    with site.serve("gunicorn") as http:
        shows_a_commands_edit(site, http)

        def connections():
            http.get("/?cache=off")
            sql = "SELECT pid FROM pg_stat_activity WHERE datname = %s AND backend_type = 'client backend'"
            return set(admin.execute(sql, [urlsplit(url).path[1:]]))

        assert connections() & connections()
    assert redis_server.client.keys("*library:Book:*")
    assert os.listdir(tmp_path) == ["secret-key"]
