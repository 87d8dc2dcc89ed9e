"""Output that opens a transaction with a snapshot."""

from contextlib import contextmanager
from contextvars import Context

from django.db import connection, transaction

from tests.rendering.test_functions import counting
from tests.rendering.test_pages import get
from tests.rendering.urls import is_hit
from tests.support.factories import PersonFactory
from tests.testapp.models import Book, Person


@contextmanager
def snapshot():
    with transaction.atomic():
        if connection.vendor == "postgresql":
            connection.cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        yield


def test_atomic_requests(each_store, serve, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    pk = PersonFactory(name="A").pk
    page = serve(lambda request: (Person.cache.get(pk).name, Person.objects.count()))
    get(page)
    assert is_hit(get(page))
    Person.objects.update(name="B")
    assert get(page).text == "('B', 1)"
    assert is_hit(get(page))


def test_a_write_that_the_snapshot_missed(each_store, elsewhere):
    pk, writes = PersonFactory(name="A").pk, []

    def read():
        with snapshot():
            Book.objects.count()
            while writes:
                # Unrecorded, since using a thread is reason enough not to store it.
                Context().run(elsewhere, writes.pop())
            return Person.cache.get(pk).name

    name, calls = counting(read)
    name()
    Person.objects.update(name="B")
    writes.append(lambda: Person.objects.filter(pk=pk).update(name="C"))
    name()
    assert name() == "C"
    calls.clear()
    assert (name(), calls) == ("C", [])
