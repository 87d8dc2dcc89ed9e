import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.monitoring.markup import rows, text
from tests.support.factories import PersonFactory
from tests.testapp.models import Person


def panel(site, response):
    """As the toolbar's script fetches it: in a later request, from the store."""
    assert response.status_code == 200
    request_id = re.search(r'data-request-id="(\w+)"', response.text)[1]
    query = {"request_id": request_id, "panel_id": "AutocachePanel"}
    return site.get("/__debug__/render_panel/", params=query).json()["content"]


def reads(content):
    """Each pk and its tier. A test worker's keys end in its name."""
    return [(int(re.search(r"Person:(\d+)", key)[1]), tier) for _, key, tier, _ in rows(content)[3:]]


def observers(site, part):
    return site.get(f"/{part}/observers/").json()["count"]


def test_the_panel(on_redis, settings, serve):
    by_tenant = {**settings.CACHES["default"], "KEY_FUNCTION": "tests.support.tenants.key_function"}
    settings.CACHES = {**settings.CACHES, "default": by_tenant}
    cold, warm = (person.pk for person in PersonFactory.create_batch(2))
    Person.cache.warm([warm])
    site = serve()

    response = site.get("/watched/people/", params={"pks": [f"{cold},{warm}", cold]})
    content = panel(site, response)
    assert re.search(r"2 reads in \d+\.\d\d ms", response.text)
    assert rows(content)[:2] == [["Local", "Shared", "Transaction", "Database"], ["1", "1", "0", "1"]]
    assert reads(content) == [(cold, "database"), (warm, "shared"), (cold, "local")]
    times = [cells[3] for cells in rows(content)[3:]]
    assert times[1] == "same read"
    assert float(times[0].removesuffix(" ms")) > 0

    assert "read nothing" in panel(site, site.get("/watched/people/"))

    content = panel(site, site.get("/watched/tenant/", params={"tenant": "<script>"}))
    assert "<script>" not in content
    assert rows(content)[3][1].startswith("<script>:")

    content = panel(site, site.get("/watched/crowd/"))
    assert len(reads(content)) == 1000
    assert sum(map(int, rows(content)[1])) == 1003
    assert "Not listed: 3 more keys." in text(content)

    # The SQL panel wraps the cursors through which writes are seen.
    assert Person.cache.get(cold).age == 0
    site.get("/watched/birthday/")
    assert Person.cache.get(cold).age == 1

    # Other reads must get their fast path back: after a request, after an error, and with the panel off.
    assert (observers(site, "watched"), observers(site, "plain")) == (1, 0)
    assert site.get("/watched/broken/").status_code == 500
    assert observers(site, "plain") == 0
    site.cookies["djdtAutocachePanel"] = "off"
    assert observers(site, "watched") == 0


@pytest.mark.parametrize(("server", "view"), [("wsgi", "threads"), ("asgi", "tasks")])
def test_concurrent_requests_keep_their_own_reads(on_redis, serve, server, view):
    pks = [person.pk for person in PersonFactory.create_batch(3)]
    site = serve(server)
    assert observers(site, "plain") == 0
    paths = [f"/{part}/{view}/{pk}/" for part, pk in zip(("watched", "watched", "plain"), pks, strict=True)]
    with ThreadPoolExecutor(3) as pool:
        *watched, plain = pool.map(site.get, paths)
    assert plain.status_code == 200
    for pk, response in zip(pks, watched, strict=False):
        found = reads(panel(site, response))
        assert [each for each, _ in found] == [pk, pk]
        assert [tier == "database" for _, tier in found] == [True, False]
    assert observers(site, "plain") == 0
