"""Hooks into one database connection: its commits, and the ways round `execute_wrappers`."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cache, partial
from itertools import islice
from operator import attrgetter
from types import SimpleNamespace
from typing import Any, Protocol
from weakref import finalize

from django.db import connections
from django.db.backends import utils
from django.db.backends.base.base import BaseDatabaseWrapper

from autocache_refs.internals import drivers
from autocache_refs.internals.drivers import muting

Run = Callable[[], Any]
Running = AbstractContextManager[None]

UNKNOWN_WRITE = "CALL"


class Observer(drivers.Observer, Protocol):
    def connect(self, run: Run) -> None: ...
    def initialised(self) -> None: ...
    def closed(self) -> None: ...
    def beginning(self) -> None: ...
    def running(self, sql: Any, cursor: Any) -> Running: ...


def on_new_wrapper(callback: Callable[[Any], object]) -> None:
    """Call back with each connection object as it is made, which is before it first connects."""
    create = connections.create_connection

    def create_connection(alias: str) -> Any:
        connection = create(alias)
        callback(connection)
        return connection

    connections.create_connection = create_connection  # type: ignore[method-assign]


def observe(connection: Any, observer: Observer) -> None:
    commit, rollback = muting(observer, connection._commit), muting(observer, connection._rollback)
    close, get_new_connection = connection._close, connection.get_new_connection
    set_autocommit, switch = connection.set_autocommit, muting(observer, connection._set_autocommit)
    make_cursor, make_debug_cursor = connection.make_cursor, connection.make_debug_cursor

    def init_connection_state() -> None:
        type(connection).init_connection_state(connection)
        observer.initialised()
        drivers.watch(connection, observer)

    def _rollback() -> None:
        rollback()
        observer.rolled_back()

    def _close() -> None:
        drivers.watch(connection, None)  # it may be going back to a pool
        try:
            close()
        finally:
            observer.closed()

    def _set_autocommit(autocommit: bool) -> None:
        if autocommit and not connection.autocommit and connection.vendor != "postgresql":
            observer.commit(lambda: switch(autocommit))  # SQLite and MySQL commit what is pending
        else:
            switch(autocommit)
        if not autocommit and connection.autocommit:
            observer.beginning()

    def public_set_autocommit(*args: Any, **kwargs: Any) -> None:
        try:
            set_autocommit(*args, **kwargs)
        finally:
            if connection.autocommit:
                observer.left_transaction()

    def watched(wrapper: Any) -> Any:
        wrapper.__class__ = _watched_cursor(wrapper.__class__)
        return wrapper

    connection.autocache_observer = observer
    connection.connect = lambda: observer.connect(lambda: type(connection).connect(connection))
    connection.get_new_connection = lambda params: get_new_connection(drivers.watchable(connection, params))
    connection.ensure_timezone = muting(observer, connection.ensure_timezone)
    drivers.watch(connection, observer)
    connection.init_connection_state = init_connection_state
    connection._commit = lambda: observer.commit(commit)
    connection._rollback, connection._close = _rollback, _close
    connection._set_autocommit, connection.set_autocommit = _set_autocommit, public_set_autocommit
    if getattr(make_cursor, "__func__", None) is BaseDatabaseWrapper.make_cursor:
        # Every query pays for this, and changing an object's class slows all later use of it.
        connection.make_cursor = partial(_watched_cursor(_DirectCursor), db=connection)
    else:
        connection.make_cursor = lambda cursor: watched(make_cursor(cursor))
    connection.make_debug_cursor = lambda cursor: watched(make_debug_cursor(cursor))


def _call(running: Running, method: Run) -> Any:
    with running:
        return method()


@contextmanager
def _enter(running: Running, method: Run) -> Iterator[Any]:
    with running, method() as value:
        yield value


def _iterate(running: Running, method: Run) -> Iterator[Any]:
    with running:
        yield from method()


def _first(args: Any, kwargs: Any) -> Any:
    return args[0] if args else kwargs.get("statement") or kwargs.get("query") or kwargs.get("sql")


def _copy_from(args: Any, kwargs: Any) -> str:
    return f"COPY {args[1] if len(args) > 1 else kwargs.get('table')} FROM STDIN"


# Cursor methods that run SQL without passing through `execute_wrappers`.
_SIDE_DOORS: dict[str, tuple[Any, Callable[[Any, Any], Any]]] = {
    "callproc": (_call, lambda args, kwargs: UNKNOWN_WRITE),
    "copy": (_enter, _first),
    "copy_expert": (_call, _first),
    "copy_from": (_call, _copy_from),
    "executescript": (_call, lambda args, kwargs: f"COMMIT; {args[0]}"),
    "stream": (_iterate, _first),
}


def _fetching(name: str) -> Any:
    def fetch(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return getattr(self.cursor, name)(*args, **kwargs)
        except Exception:
            with self.db.wrap_database_errors:
                raise

    return fetch


class _DirectCursor(utils.CursorWrapper):
    """Spells out what every query would reach through `__getattr__`, which pays for watching it."""

    fetchone, fetchmany, fetchall = map(_fetching, ("fetchone", "fetchmany", "fetchall"))
    rowcount, description = (
        property(attrgetter("cursor.rowcount")),
        property(attrgetter("cursor.description")),
    )

    def close(self) -> None:
        self.cursor.close()


@cache
def _watched_cursor(base: Any) -> Any:
    def side_door(name: str) -> property:
        run, sql_of = _SIDE_DOORS[name]

        def method(wrapper: Any) -> Any:
            # Raises AttributeError where the driver has no such method, as the plain wrapper does.
            found = getattr(super(watched, wrapper) if hasattr(base, name) else wrapper.cursor, name)
            observer = wrapper.db.autocache_observer
            return lambda *args, **kwargs: run(
                observer.running(sql_of(args, kwargs), wrapper), lambda: found(*args, **kwargs)
            )

        return property(method)

    watched: Any = type(base.__name__, (base,), {name: side_door(name) for name in _SIDE_DOORS})
    return watched


class _Drained:
    """Stands in for a driver's cursor whose rows have been fetched."""

    def __init__(self, wrapper: Any) -> None:
        self._wrapper, self._cursor = wrapper, wrapper.cursor
        self._rows: Iterator[Any] = iter(wrapper.fetchall())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("execute"):
            self._wrapper.cursor = self._cursor
        return getattr(self._cursor, name)

    def __iter__(self) -> Iterator[Any]:
        return self._rows

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(islice(self._rows, size or self._cursor.arraysize))

    def fetchall(self) -> list[Any]:
        return list(self._rows)


def finish_statement(wrapper: Any, result: Any) -> Any:
    """SQLite does not commit a write with RETURNING until its last row is fetched, so fetch them now."""
    if wrapper.db.vendor != "sqlite" or wrapper.cursor.description is None:
        return result
    wrapper.cursor = _Drained(wrapper)
    return wrapper.cursor


def after_closing(wrapper: Any, callback: Run) -> None:
    close = wrapper.close
    if getattr(close, "__func__", None) is _DirectCursor.close:
        close = wrapper.cursor.close  # or the finaliser would keep the wrapper alive

    def close_then_call() -> None:
        try:
            close()
        finally:
            callback()

    wrapper.close = finalize(wrapper, close_then_call)  # also when it is dropped without being closed


@contextmanager
def unlogged_cursor(connection: Any) -> Iterator[Any]:
    """A cursor that no wrapper sees and no query count includes, for bookkeeping."""
    if not connection.in_atomic_block:
        connection.close_if_health_check_failed()
    connection.ensure_connection()
    observer = vars(connection).get("autocache_observer") or SimpleNamespace(muted=0)
    observer.muted += 1
    try:
        with connection.wrap_database_errors, closing(connection.create_cursor()) as cursor:
            yield cursor
    finally:
        observer.muted -= 1
