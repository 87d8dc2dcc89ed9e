"""Outside writes reach automatic queries, functions and pages."""

import signal

import pytest
from django.db import connections
from django.http import HttpResponse
from django.test import RequestFactory, override_settings

import autocache_refs
from autocache_refs.middleware import PageCacheMiddleware
from tests.following.support import ALIAS, cached, is_hit, verdict
from tests.support.servers import wait_for
from tests.testapp.models import Book, Person

pytestmark = pytest.mark.usefixtures("automatic", "follower")


@pytest.fixture(scope="module")
def automatic(site):
    models = {"testapp.Book": {"automatic": True}, "testapp.Person": {"automatic": True}}
    with override_settings(AUTOCACHE={"FOLLOW": [ALIAS], "SOCKET_TIMEOUT": 5, "MODELS": models}):
        yield


@autocache_refs.cached
def titles(author):
    return [f"{book.title} by {book.author.name}" for book in Book.objects.filter(author=author)]


def page_of(author):
    site = PageCacheMiddleware(lambda request: HttpResponse(", ".join(titles(author.pk))))
    return lambda: site(RequestFactory().get(f"/{author.pk}/"))


def shown(page):
    wait_for(lambda: "hit" in page()["Cache-Status"])
    return page().content.decode()


@pytest.fixture
def authors(outside):
    found = [Person.objects.create(name=name) for name in ("Ann", "Bob")]
    Book.objects.bulk_create(Book(title="One", author=each) for each in found)
    outside.catch_up()
    return found


def test_queries_and_pages(outside, authors):
    ann, bob = authors
    pages, count = [page_of(ann), page_of(bob)], lambda: ann.books.filter(pages__gt=0).count()
    assert (list(map(shown, pages)), cached(count)) == (["One by Ann", "One by Bob"], 0)
    outside.write("UPDATE testapp_book SET title = 'Two', pages = 1 WHERE author_id = %s", [ann.pk])
    assert is_hit(pages[1])
    assert (pages[0]().content, count()) == (b"Two by Ann", 1)
    assert shown(pages[0])
    outside.write("UPDATE testapp_person SET name = 'Anne' WHERE id = %s", [ann.pk])
    assert pages[0]().content == b"Two by Anne"


def test_a_row_that_leaves_in_the_middle_of_a_fill(outside, authors, follower):
    """No hold tells the reader of it, and the follower is late."""
    ann, bob = authors
    seen = []

    def move_after_the_count(execute, sql, *args):
        result = execute(sql, *args)
        if "COUNT" in sql and not seen:
            seen.append(sql)
            follower.send(signal.SIGSTOP)
            outside.run("UPDATE testapp_book SET author_id = %s WHERE author_id = %s", [bob.pk, ann.pk])
        return result

    try:
        with connections[ALIAS].execute_wrapper(move_after_the_count):
            assert ann.books.count() in (0, 1)
    finally:
        follower.send(signal.SIGCONT)
    outside.catch_up()
    assert (len(seen), ann.books.count()) == (1, 0)


def test_no_page_is_served_without_the_lease(outside, authors, follower):
    page = page_of(authors[0])
    assert shown(page) == "One by Ann"
    follower.send(signal.SIGSTOP)
    try:
        outside.run("UPDATE testapp_book SET title = 'Two' WHERE author_id = %s", [authors[0].pk])
        wait_for(lambda: not verdict().trusted)
        assert page().content == b"Two by Ann"
    finally:
        follower.send(signal.SIGCONT)
