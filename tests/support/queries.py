"""Counting queries."""

from contextlib import contextmanager

from django.db import connections

from tests.support.caches import CACHE_TABLE


def counts(sql):
    return CACHE_TABLE not in sql and not sql.startswith(("BEGIN", "SAVEPOINT", "RELEASE"))


@contextmanager
def queries(expected=None, using="default"):
    """Collect this thread's statements, leaving out those of the database cache backend."""
    seen = []

    def record(execute, sql, params, many, context):
        if counts(sql):
            seen.append(sql)
        return execute(sql, params, many, context)

    with connections[using].execute_wrapper(record):
        yield seen
    assert expected is None or len(seen) == expected, f"expected {expected} queries, got {seen}"


@contextmanager
def at_query(number, action, *, before=False):
    """Run an action right after, or right before, this thread's nth query."""
    seen = []

    def hook(execute, sql, params, many, context):
        if not counts(sql):
            return execute(sql, params, many, context)
        seen.append(sql)
        if before and len(seen) == number:
            action()
        result = execute(sql, params, many, context)
        if not before and len(seen) == number:
            action()
        return result

    with connections["default"].execute_wrapper(hook):
        yield
    assert len(seen) >= number, "the race was never run"
