"""An edit in the admin shows on the next load of a cached page, and no visitor is shown another's."""

import json
import re

import pytest

from tests.support.browser import browser_page, screenshot, sign_in


@pytest.fixture(scope="module")
def site(new_site):
    return new_site(EXAMPLE_DEBUG="0")


@pytest.fixture(scope="module")
def page(site):
    password = re.search(r"random password (\S+)", site.manage("create_librarian"))[1]
    with site.serve() as http, browser_page(str(http.base_url)) as page:
        sign_in(page, "librarian", password)
        yield page


def warm(page, path):
    page.goto(path)
    page.reload()
    assert page.inner_text("#query-count") == "0"


def save(page):
    page.click("[name=_save]")
    page.wait_for_selector(".messagelist .success")


def test_a_book_and_its_relations(page):
    warm(page, "/subjects/gothic/")
    assert "Persuasion" not in page.inner_text("main")
    warm(page, "/books/emma/")
    page.click("text=Edit this book")
    page.fill("#id_title", "Persuasion <i>")
    page.select_option("#id_credits-0-person", label="John Leech")
    page.select_option("#id_subjects_from", label="Gothic")
    page.click("#id_subjects_add")
    save(page)

    page.goto("/books/emma/")
    assert page.inner_text("h1") == "Persuasion <i>"
    assert "John Leech" in page.inner_text(".facts")
    screenshot(page, "example-book")
    page.goto("/subjects/gothic/")
    assert "Persuasion <i>" in page.inner_text("main")


def test_a_bulk_action(page):
    warm(page, "/books/middlemarch/")
    before = int(page.inner_text("#copies"))
    page.goto("/admin/library/book/")
    page.check("#action-toggle")
    page.select_option("[name=action]", "add_a_copy")
    page.click("[name=index]")
    page.wait_for_selector("text=Copies added")

    page.goto("/books/middlemarch/")
    assert int(page.inner_text("#copies")) == before + 1


def test_a_new_subject(page):
    warm(page, "/")
    page.goto("/admin/library/subject/add/")
    page.fill("#id_name", "Travel")
    page.fill("#id_slug", "travel")
    save(page)

    page.goto("/")
    assert "Travel" in page.inner_text(".chips")


def test_a_catalogue_record(page):
    warm(page, "/catalogue/typefaces/")
    page.click("text=Edit the records")
    page.get_by_role("link", name="Caslon", exact=True).click()
    record = json.loads(page.input_value("#id_record"))
    page.fill("#id_record", json.dumps({**record, "description": "When in doubt, use <em>Caslon</em>."}))
    save(page)

    page.goto("/catalogue/typefaces/")
    assert "When in doubt, use <em>Caslon</em>." in page.inner_text("main")
    screenshot(page, "example-catalogue")
    warm(page, "/catalogue/typefaces/")


def test_two_users_and_a_stranger(site, page):
    path, visitors = "/books/frankenstein/", {"librarian": page}
    create = "User.objects.create_user('ann', password='password', is_staff=True)"
    site.manage("shell", "--command", create)
    page.goto(path)
    address = page.url.removesuffix(path)
    for name in ("ann", "stranger", "another stranger"):
        visitors[name] = page.context.browser.new_context(base_url=address).new_page()
    sign_in(visitors["ann"], "ann", "password")

    def look():
        """What each visitor is shown, once the page is a hit for all of them."""
        shown = {}
        for _ in range(2):
            responses = [each.goto(path) for each in visitors.values()]
        for (name, each), response in zip(visitors.items(), responses, strict=True):
            assert response.headers["cache-status"].startswith("autocache; hit")
            assert each.locator("#visitor").all_inner_texts() == ([] if "stranger" in name else [name])
            assert each.locator(".message").count() == 0
            shown[name] = each.inner_text(".reading-list button").split()[0]
        cookies = [cookie for each in visitors.values() for cookie in each.context.cookies()]
        assert len({cookie["value"] for cookie in cookies if cookie["name"] == "csrftoken"}) == len(visitors)
        return shown

    expected = dict.fromkeys(visitors, "Put")
    for name in ("ann", "stranger"):
        assert look() == expected
        visitors[name].click(".reading-list button")
        assert "is on your reading list" in visitors[name].inner_text(".message")
        expected[name] = "Take"
    assert look() == expected
    screenshot(visitors["ann"], "example-signed-in")

    page.click("text=Edit this book")
    page.fill("#id_title", "The Modern Prometheus")
    save(page)
    for each in visitors.values():
        each.goto(path)
        assert each.inner_text("h1") == "The Modern Prometheus"
