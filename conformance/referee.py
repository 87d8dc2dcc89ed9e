"""Stands between the ORM and the cache, and compares every hit with the database.

Django's tests seldom repeat a query, so they would seldom hit. Two things make up for that:

- A copy of each query is asked first. The test's own query then hits, and skips the compiler.
- After a write, and when a test ends, its earlier queries are looked up again, without filling.

The test counts only the queries of the first asking, as it would with the cache alone.
"""

import threading
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any

from django.core.exceptions import EmptyResultSet
from django.db import connections

from autocache_refs import bypass
from autocache_refs.internals import selects
from autocache_refs.reading.queries.loader import QueryLoader
from autocache_refs.writing import tracker

# How many of a test's queries are looked up again.
REMEMBERED = 40


class Missed(BaseException):
    """Ends a look-up that must not fill."""


class PerThread(threading.local):
    def __init__(self) -> None:
        self.loads = 0
        self.may_load = True
        self.busy = False
        self.written = False
        self.earlier: dict[str, Any] = {}


def copied(query: Any) -> Any:
    """Compiling changes some things that a plain clone shares with its original."""
    query = query.clone()
    query.selected = copy(query.selected)
    query.combined_queries = tuple(map(copied, query.combined_queries))
    if hasattr(query, "inner_query"):
        query.inner_query = copied(query.inner_query)
    return query


def twin(compiler: Any) -> Any:
    return copied(compiler.query).get_compiler(compiler.using, compiler.connection, compiler.elide_empty)


@contextmanager
def unnoticed(connection: Any) -> Iterator[None]:
    """Keep queries from the test's log and from its wrappers."""
    before = connection.queries_log, connection.force_debug_cursor, connection.execute_wrappers
    connection.queries_log, connection.force_debug_cursor = deque(maxlen=1), False
    connection.execute_wrappers = [tracker.tracker_of(connection)]
    try:
        yield
    finally:
        connection.queries_log, connection.force_debug_cursor, connection.execute_wrappers = before


def spelled(rows: Any) -> list[str]:
    return [repr([bytes(each) if isinstance(each, memoryview) else each for each in row]) for row in rows]


class Referee:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.mismatches: list[dict[str, Any]] = []
        self.test = ""
        self.thread = PerThread()

    def install(self) -> None:
        self.answer, selects.answerers[0] = selects.answerers[0], self.on_query
        load, thread = QueryLoader.load, self.thread

        def counted_load(*args: Any) -> Any:
            if not thread.may_load:
                raise Missed
            thread.loads += 1
            return load(*args)

        def on_statement(tracker: Any, sql: Any) -> None:
            thread.written |= not str(sql).startswith(("SELECT", "(SELECT"))

        QueryLoader.load = counted_load
        tracker.onlookers.append(on_statement)

    def on_query(self, compiler: Any) -> Any:
        thread = self.thread
        if thread.busy:  # a query that another makes while it is compiled
            return None
        if thread.written:
            self.look_again()
        self.counts["reads"] += 1
        original, loads = twin(compiler), thread.loads
        rows = self.answer(twin(compiler))
        if rows is None:
            return self.answer(compiler)
        if thread.loads == loads:
            self.compare(original, rows, "hits that the tests repeated")
        loads = thread.loads
        with unnoticed(compiler.connection):
            rows = self.answer(compiler)
        if rows is not None and thread.loads == loads:
            name = self.compare(original, rows, "hits on a second asking")
            thread.earlier[name] = original
            if len(thread.earlier) > REMEMBERED:
                del thread.earlier[next(iter(thread.earlier))]
        return rows

    def look_again(self) -> None:
        thread = self.thread
        thread.written = False
        for name, original in list(thread.earlier.items()):
            connection, rows = original.connection, None
            if connection.connection is not None and connection is connections[connection.alias]:
                thread.may_load = False
                try:
                    with unnoticed(connection), suppress(Missed):
                        rows = self.answer(twin(original))
                finally:
                    thread.may_load = True
            if rows is None:
                del thread.earlier[name]
            else:
                self.compare(original, rows, "hits after a write")

    def end_test(self) -> None:
        try:
            if self.thread.written:
                self.look_again()
        finally:
            self.thread.earlier.clear()

    def compare(self, original: Any, rows: Any, kind: str) -> str:
        """With the rows of a query that is compiled afresh. Returns that query as text."""
        compiler = twin(original)
        self.thread.busy = True
        try:
            with bypass(), unnoticed(compiler.connection), compiler.connection.cursor() as cursor:
                sql, params = compiler.as_sql()
                cursor.execute(sql, params)
                width = compiler.col_count if getattr(compiler, "has_extra_select", False) else None
                expected = spelled(row[:width] for row in cursor.fetchall())
        except EmptyResultSet:
            sql, params, expected = "", (), []
        finally:
            self.thread.busy = False
        found, text = spelled(rows), f"{compiler.using}: {sql} {params!r}"
        self.counts[kind] += 1
        if found != expected and (" ORDER BY " in sql or sorted(found) != sorted(expected)):
            self.mismatches.append({"test": self.test, "query": text, "cache": found, "database": expected})
        return text
