from contextlib import closing, contextmanager

from django.db import connection

from tests.support.oracle import row_agrees
from tests.support.queries import queries


@contextmanager
def changing(model, pk=1):
    """The block changes a row that is cached, and the cache follows."""
    row_agrees(model, pk)
    before = list(model.objects.filter(pk=pk).values())
    yield
    assert list(model.objects.filter(pk=pk).values()) != before
    row_agrees(model, pk)


@contextmanager
def sparing(model, pk=1):
    row_agrees(model, pk)
    yield
    with queries(0):
        model.cache.get(pk)


def outside_django(statements):
    with closing(connection.get_new_connection(connection.get_connection_params())) as driver:
        for statement in statements:
            driver.cursor().execute(statement)
        driver.commit()
