"""A write whose values are decided in SQL reaches the lists that they put the row in."""

import django
import pytest
from django.db import connection
from django.db.models import F

from tests.support.oracle import relation_agrees, row_agrees
from tests.testapp.models import Book, Person

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("on_redis")]


@pytest.fixture
def second(on_redis):
    people = [Person.objects.create(pk=pk, name="Ada", email=f"{pk}@example.org") for pk in (1, 2)]
    relation_agrees(people[1], "books")
    return people[1]


def test_a_field_with_a_placeholder(second, monkeypatch):
    name, hook = "get_placeholder", lambda *args: "(%s + 1)"
    if django.VERSION >= (6, 1):
        name, hook = "get_placeholder_sql", lambda value, *args: ("(%s + 1)", (value,))
    monkeypatch.setattr(Book._meta.get_field("author"), name, hook, raising=False)
    Book.objects.create(title="Moved", author_id=1)
    assert [book.title for book in second.cache.books] == ["Moved"]


@pytest.mark.engine("mariadb")
def test_a_cursor_that_is_dropped_unclosed_releases_its_holds(second):
    connection.cursor().execute("DO 1; UPDATE testapp_person SET age = 9")
    row_agrees(Person, second.pk)


def test_a_save_of_an_expression(second):
    """From Django 6.0 it is an UPDATE with RETURNING."""
    book = Book.objects.create(title="Moved", author_id=1)
    row_agrees(Book, book.pk)
    relation_agrees(second, "books")
    book.author_id, book.pages = F("author_id") + 1, F("pages") + 5
    book.save()
    assert [(each.title, each.pages) for each in second.cache.books] == [("Moved", 5)]
    row_agrees(Book, book.pk)
