from tests.support.browser import browser_page, screenshot, sign_in
from tests.support.factories import PersonFactory
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Person

STYLE = "(element, name) => getComputedStyle(element)[name]"
RECORD_VIOLATIONS = """window.violations = [];
    addEventListener("securitypolicyviolation", event => violations.push(event.violatedDirective))"""
OVERFLOWS = """() => [document.documentElement, ...document.querySelectorAll(".autocache section")]
    .some(element => element.scrollWidth > element.clientWidth)"""


def test_the_dashboard_and_the_panel(own_redis, serve, staff):
    staff("view_dashboard", "operate_cache")
    first, second = (person.pk for person in PersonFactory.create_batch(2))
    site = serve()
    for _ in range(4):
        Person.cache.get(first)  # in this process, which is not the one that serves the page
    Person.cache.cached_model().region.store.publish()

    with browser_page(str(site.base_url)) as page:
        sign_in(page, "staff", "password")
        page.add_init_script(RECORD_VIOLATIONS)
        page.get_by_role("link", name="Cache dashboard").first.click()
        assert "default-src 'self'" in page.reload().headers["content-security-policy"]
        person = page.locator('[data-model="testapp.Person"]')
        chart = person.get_by_role("img", name="75.0% local hits, 25.0% misses")
        hits, misses = (rect.bounding_box()["width"] for rect in chart.locator("rect").all())
        assert 2.5 < hits / misses < 3.5
        assert person.locator('[data-label^="Memory"]').inner_text() == "0\xa0bytes"

        colours = set()
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            colours |= {rect.evaluate(STYLE, "fill") for rect in chart.locator("rect").all()}
            screenshot(page, f"dashboard-{scheme}")
        assert len(colours) == 4
        for width in (1280, 800, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert not page.evaluate(OVERFLOWS), width
        screenshot(page, "dashboard-phone")

        page.get_by_role("button", name="Warm testapp.Person").click()
        assert "2 rows warmed" in page.locator(".messagelist .success").inner_text()
        with queries(0):
            Person.cache.get(second)
        page.get_by_role("button", name="Invalidate testapp.Person").click()
        page.get_by_text("testapp.Person: invalidated.").wait_for()
        with queries(1):
            Person.cache.get(second)
        assert not page.evaluate("violations")
        page.evaluate("document.body.setAttribute('style', 'color: red')")  # one would have been noticed
        assert wait_for(lambda: page.evaluate("violations")) == ["style-src-attr"]

        page.set_viewport_size({"width": 1280, "height": 900})
        page.goto(f"/watched/people/?pks={first}&pks={first},{second}")
        page.locator("a.AutocachePanel").click()
        page.locator("#AutocachePanel").get_by_text(f":1:testapp:Person:{second}").wait_for()
        screenshot(page, "toolbar")

        own_redis.kill()
        page.goto("/admin/autocache_refs/pendinginvalidation/")
        assert "not answering" in page.locator(".errornote").first.inner_text()
        screenshot(page, "dashboard-down")
