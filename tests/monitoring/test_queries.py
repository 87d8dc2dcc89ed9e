"""What the toolbar and the dashboard say of query structures."""

import json

import pytest
from django.db.models.expressions import RawSQL

from autocache_refs.operations import query_totals as totals_module
from autocache_refs.operations.query_reports import QueryReport, explained, reports_of
from autocache_refs.operations.query_totals import publish, query_totals
from autocache_refs.reading.queries import structures
from autocache_refs.reading.queries.structures import Structure, query_observers
from autocache_refs.store.stores import store_for
from autocache_refs.support.background import background
from tests.monitoring.markup import rows
from tests.monitoring.test_dashboard import load, press, row
from tests.monitoring.test_toolbar import panel
from tests.support.browser import browser_page, screenshot, sign_in
from tests.support.factories import PersonFactory
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Person, Unrelated

ON = {"automatic": True}
OVERFLOWS = """() => [document.documentElement, ...document.querySelectorAll(".autocache section")]
    .some(element => element.scrollWidth > element.clientWidth)"""


@pytest.fixture(autouse=True)
def automatic(configure):
    configure(MODELS={"testapp.Person": ON, "testapp.Unrelated": ON})


def query_row(markup, phrase):
    (found,) = [cells for cells in rows(markup) if "SELECT" in cells[0] and phrase in cells[0]]
    return found


def counts():
    return [(each.hits, each.fills, each.uncached) for each in query_totals()]


def test_the_panel_and_the_dashboard(on_redis, serve, staff):
    staff("view_dashboard", "operate_cache")
    site, path = serve(), "/watched/objects/?name=secret&name=secret&name=secret&name=<secret>"
    content = panel(site, site.get(path))
    _, hits, fills, uncached, saved, reason = query_row(content, "LIMIT")
    assert (hits, fills, uncached, reason) == ("2", "2", "0", "") and saved.endswith(" ms")
    assert query_row(content, "COUNT")[1:4] == ["0", "2", "0"]  # lists of any length are one structure
    assert "may change without a write. To change: if" in query_row(content, "RAND")[5]
    assert "not automatic. To change: make it so" in query_row(content, "testapp.Publisher")[5]
    assert "secret" not in content and "987654" not in content and ":?" not in content

    with browser_page(str(site.base_url)) as page:
        sign_in(page, "staff", "password")
        page.goto(path)
        page.locator("a.AutocachePanel").click()
        page.locator("#AutocachePanel [data-query]").first.wait_for()
        screenshot(page, "toolbar-queries")
        page.goto("/admin/autocache_refs/pendinginvalidation/")
        assert query_row(page.content(), "LIMIT")[1:3] == ["6", "2"]
        assert "secret" not in page.content()
        for width in (1280, 800, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert not page.evaluate(OVERFLOWS), width
            screenshot(page, f"dashboard-queries-{width}")


def test_the_panel_names_what_could_be_automatic_when_nothing_is(on_redis, serve, configure):
    configure(MODELS={})
    site = serve()
    content = panel(site, site.get("/watched/objects/?name=a&name=b"))
    assert query_row(content, "LIMIT")[1:4] == ["0", "0", "2"]
    assert "testapp.Person, which is not automatic" in query_row(content, "LIMIT")[5]


def test_an_automatic_model_needs_no_controller(client, staff, each_store):
    client.force_login(staff("view_dashboard", "operate_cache"))
    Unrelated.objects.count(), Unrelated.objects.count()
    page = load(client)
    shown = row(page.partition("autocache-queries")[0], "testapp.Unrelated")
    assert (shown["mode"], shown["ratio"]) == ("writearound, automatic", "50.0%")
    assert "Warm testapp.Unrelated" not in page and "Warm testapp.Person" in page
    assert press(client, "warm", "testapp.Unrelated")[0] == "warning"
    assert press(client, "invalidate", "testapp.Unrelated")[0] == "success"
    with queries(1):
        Unrelated.objects.count()


def test_totals_add_up_across_processes(on_redis, spawn):
    Unrelated.objects.count()
    assert counts() == counts() == [(0, 1, 0)]
    other = spawn()
    other("[Unrelated.objects.count() for _ in range(5)]")
    other.exit()
    assert counts() == [(5, 1, 0)]
    assert query_totals()[0].shown()["milliseconds_saved"] > 0  # though the other timed nothing


def test_totals_on_every_backend(any_cache):
    for hits in range(3):
        Unrelated.objects.count()
        publish()
        assert counts() == [(hits, 1, 0)]


def test_a_busy_process_publishes_unasked(on_redis, spawn, monkeypatch):
    Unrelated.objects.count()
    store = store_for("default")
    store.publish_at = totals_module._publisher().due = 0
    Unrelated.objects.count()
    wait_for(lambda: not background.threads)
    other = spawn()
    other("from autocache_refs.operations.query_totals import query_totals")
    assert other("[each.fills for each in query_totals()]") == [1]


def test_news_waits_while_another_process_is_publishing(each_store, monkeypatch):
    Unrelated.objects.count()
    with monkeypatch.context() as patch:
        patch.setattr(store_for("default"), "take", lambda *args: ([], False))
        assert counts() == [(0, 1, 0)]
    assert counts() == counts() == [(0, 1, 0)]


def test_totals_are_bounded_and_old_structures_make_way(each_store, monkeypatch):
    monkeypatch.setattr(totals_module, "MAX_STRUCTURES", 2)
    for times, name in enumerate(["age", "name", "email"], 1):
        for _ in range(times):
            list(Person.objects.values(name))
    assert counts() == counts() == [(2, 1, 0), (1, 1, 0)]
    monkeypatch.setattr(totals_module, "HALF_LIFE", 1e-9)
    Unrelated.objects.count()
    assert query_totals()[0].model == "testapp.Unrelated"


def test_a_result_that_is_too_large_keeps_that_reason_after_backing_off(each_store, configure):
    configure(MAX_LIST_SIZE=1)
    PersonFactory.create_batch(2)
    events = []
    query_observers.append(events.append)
    try:
        for _ in range(30):
            list(Person.objects.all())
    finally:
        query_observers.remove(events.append)
    assert {event.tier for event in events} == {"database", None}
    for report in (*reports_of(events[:1]), *reports_of(events), *query_totals()):
        assert report.shown()["remedy"].startswith("select fewer rows")


@pytest.mark.parametrize(
    "sql",
    [
        """SELECT "t"."a" FROM "t" WHERE a = 'it''s secret' AND b LIKE %s ESCAPE '\\' AND c = 'secret'""",
        """SELECT "t"."a" FROM "t" WHERE a = E'\\' secret' OR a = $x$secret$x$ /* secret */ -- secret""",
        """SELECT "t"."a" FROM "t" WHERE a IN (777, 7.77e7, 0x777) LIMIT 777""",
        """SELECT `t`.`a` FROM `t` WHERE a = 'it\\'s secret' OR a = "secret" OR a = 'secret'""",
    ],
)
def test_values_that_are_written_into_sql_are_masked(sql):
    text = QueryReport.blank(Structure("app.Model", sql)).text
    assert text.startswith("SELECT t.a FROM t WHERE a") and "secret" not in text and "7" not in text


def test_no_value_reaches_the_cache_with_the_totals(each_store):
    list(Person.objects.annotate(x=RawSQL("'secret'", [])).filter(name="secret"))
    (report,) = query_totals()
    assert report.uncached == 1 and "secret" not in json.dumps(report)


def test_a_reason_is_parted_from_its_advice():
    assert explained(structures.NEVER_REPEATS) == ("its values seldom repeat", "if one is the time, round it")
    assert explained("it is an explain()")[1].startswith("nothing")
