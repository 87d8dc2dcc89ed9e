"""An edit in the admin shows on the next load of a cached page."""

import json
import re

import pytest

from tests.support.browser import browser_page, screenshot, sign_in


@pytest.fixture(scope="module")
def page(new_site):
    site = new_site(EXAMPLE_DEBUG="0")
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
