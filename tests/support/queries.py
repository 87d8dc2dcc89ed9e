"""Counting queries."""

from contextlib import contextmanager

from django.db import connections

from tests.support.caches import CACHE_TABLE


@contextmanager
def queries(expected=None, using="default"):
    """Collect this thread's statements, leaving out those of the database cache backend."""
    seen = []

    def record(execute, sql, params, many, context):
        if CACHE_TABLE not in sql and not sql.startswith(("BEGIN", "SAVEPOINT", "RELEASE")):
            seen.append(sql)
        return execute(sql, params, many, context)

    with connections[using].execute_wrapper(record):
        yield seen
    assert expected is None or len(seen) == expected, f"expected {expected} queries, got {seen}"
