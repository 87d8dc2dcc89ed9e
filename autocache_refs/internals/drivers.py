"""Below Django: what a site does on a driver's connection, and what a driver says of its transaction."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from operator import attrgetter
from typing import Any, Protocol

Run = Callable[[], Any]

# libpq's transaction statuses.
IDLE, ACTIVE, FAILED, OPEN = 0, 1, 3, (2, 3)

_DRIVERS = {"sqlite3", "psycopg", "psycopg2", "MySQLdb", "pymysql", "mysql"}
# Nearly everything that passes, and nothing that begins a transaction or changes a setting.
_ORDINARY = (
    'SELECT "',
    "SELECT `",
    "SELECT COUNT(",
    "SELECT DISTINCT ",
    "SELECT 1 AS ",
    "UPDATE ",
    "INSERT ",
    "DELETE ",
)
_ORDINARY_BYTES = tuple(start.encode() for start in _ORDINARY)


class Observer(Protocol):
    # Above zero while what reaches the driver has been seen already, or is the package's own.
    muted: int

    def commit(self, run: Run, *, recordable: bool = True) -> None: ...
    def rolled_back(self) -> None: ...
    def left_transaction(self) -> None: ...
    def running_below(self, sql: Any, params: Any = None) -> AbstractContextManager[object]: ...


# Told of SQL that reaches a driver and may not have been seen, with the connection's observer.
eavesdroppers: list[Callable[[Any, Any], None]] = []


def muting(observer: Observer, function: Callable[..., Any]) -> Callable[..., Any]:
    def muted(*args: Any) -> Any:
        observer.muted += 1
        try:
            return function(*args)
        finally:
            observer.muted -= 1

    return muted


# What a driver says.


def is_pipelined(connection: Any) -> bool:
    pgconn = getattr(connection.connection, "pgconn", None)
    return pgconn is not None and bool(pgconn.pipeline_status)


def transaction_status(driver: Any) -> int:
    """PostgreSQL's."""
    pgconn = getattr(driver, "pgconn", None)
    return int(driver.get_transaction_status() if pgconn is None else pgconn.transaction_status)


def mysql_says_open(driver: Any) -> bool:
    """Whether autocommit is off or a transaction has begun, as far as the driver knows without asking."""
    if not hasattr(driver, "get_autocommit"):
        return bool(driver.in_transaction)  # Connector/Python
    return not driver.get_autocommit() or bool(getattr(driver, "server_status", 0) & 1)  # only PyMySQL has it


def mysql_autocommits(driver: Any) -> bool:
    """Connector/Python asks the server."""
    return bool(driver.get_autocommit() if hasattr(driver, "get_autocommit") else driver.autocommit)


# Watching it.


def _observer(driver: Any) -> Observer | None:
    observer: Observer | None = getattr(driver, "autocache_observer", None)
    return None if observer is None or observer.muted else observer


def _running(driver: Any, sql: Any, params: Any = None) -> AbstractContextManager[object]:
    observer = _observer(driver)
    return nullcontext() if observer is None else observer.running_below(sql, params)


def _commit(driver: Any, run: Run, *, recordable: bool = True) -> None:
    if (observer := _observer(driver)) is None:
        run()
        return
    # The observer commits a second time if it has had statements of its own to run.
    steps = iter([run])
    observer.commit(muting(observer, lambda: next(steps, driver.commit)()), recordable=recordable)
    observer.left_transaction()


def _roll_back(driver: Any, run: Run) -> None:
    if (observer := _observer(driver)) is None:
        run()
        return
    muting(observer, run)()
    observer.rolled_back()


def _sending(original: Any, driver_of: Callable[[Any], Any]) -> Any:
    """Wraps a method whose first argument is SQL."""

    def send(self: Any, sql: Any = None, /, *args: Any, **kwargs: Any) -> Any:
        if eavesdroppers and (observer := _observer(driver_of(self))) is not None:
            for eavesdropper in eavesdroppers:
                eavesdropper(observer, kwargs.get("query", sql))
        kind = type(sql)
        if (kind is str and sql.startswith(_ORDINARY)) or (kind is bytes and sql.startswith(_ORDINARY_BYTES)):
            return original(self, sql, *args, **kwargs)
        if sql is not None and _observer(driver_of(self)) is None:
            return original(self, sql, *args, **kwargs)
        params = args[0] if args else kwargs.get("params", kwargs.get("vars"))
        with _running(driver_of(self), kwargs.get("query", sql), params):
            return original(self, *(() if sql is None else (sql,)), *args, **kwargs)

    return send


def _meaning(original: Any, sql: str) -> Any:
    """Wraps a method of a connection that does what some SQL would."""

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        with _running(self, sql):
            return original(self, *args, **kwargs)

    return method


@cache
def _watched_cursor(base: Any) -> Any:
    if not isinstance(base, type) or hasattr(base, "autocache_watched"):
        return base
    methods = {"execute": _sending(base.execute, attrgetter("connection"))}  # type: ignore[attr-defined]
    if issubclass(base, sqlite3.Cursor):

        def executescript(self: Any, script: str) -> Any:
            with _running(self.connection, f"COMMIT; {script}"):
                return base.executescript(self, script)

        methods["executescript"] = executescript
    return _subclass(base, methods)


def _subclass(base: type, methods: dict[str, Any]) -> Any:
    # Without slots of its own, an existing object can take it as its class.
    layout = {"__slots__": ()} if base.__dictoffset__ else {}
    return type(
        base.__name__,
        (base,),
        {**methods, **layout, "__module__": base.__module__, "autocache_watched": True},
    )


def _for_sqlite(base: Any) -> dict[str, Any]:
    def cursor(self: Any, factory: Any = sqlite3.Cursor) -> Any:
        return base.cursor(self, _watched_cursor(factory))

    def __exit__(self: Any, *error: Any) -> bool:
        (_commit if error[0] is None else _roll_back)(self, lambda: base.__exit__(self, *error))
        return False

    return {
        "cursor": cursor,
        "execute": lambda self, *args: self.cursor().execute(*args),
        "executescript": lambda self, script: self.cursor().executescript(script),
        "__exit__": __exit__,
    }


def _for_mysql(base: Any) -> dict[str, Any]:
    meanings = {
        "begin": "BEGIN",
        "autocommit": "SET autocommit = ?",
        "select_db": "USE ?",
        "cmd_init_db": "USE ?",
    }
    found = {name: getattr(base, name, None) for name in (*meanings, "query", "cmd_query")}
    return {
        name: _meaning(method, meanings[name]) if name in meanings else _sending(method, lambda self: self)
        for name, method in found.items()
        if callable(method)
    }


class _Block:
    """psycopg's `transaction()`."""

    def __init__(self, driver: Any, block: Any) -> None:
        self.driver, self.block = driver, block

    def __enter__(self) -> Any:
        driver = self.driver
        # A pipeline's commits are not seen in any case.
        self.outermost = transaction_status(driver) == IDLE and not driver.pgconn.pipeline_status
        with _running(driver, "BEGIN" if self.outermost else "SAVEPOINT block"):
            self.transaction = self.block.__enter__()
        return self.transaction

    def __exit__(self, *error: Any) -> Any:
        undone, results = error[0] is not None or self.transaction.force_rollback, []

        def leave() -> None:
            results.append(self.block.__exit__(*error))

        if self.outermost:
            (_roll_back if undone else _commit)(self.driver, leave)
        else:
            with _running(self.driver, "ROLLBACK TO block" if undone else "RELEASE block"):
                leave()
        return results[0]


def _for_postgresql(base: Any) -> dict[str, Any]:
    def tpc_commit(self: Any, *xid: Any, **kwargs: Any) -> None:
        anothers = any(each is not None for each in (*xid, *kwargs.values()))
        with _running(self, "COMMIT PREPARED" if anothers else ""):
            _commit(self, lambda: base.tpc_commit(self, *xid, **kwargs), recordable=False)
        if anothers:
            _roll_back(self, lambda: None)  # no transaction is left open

    @contextmanager
    def transaction(self: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
        with _Block(self, base.transaction(self, *args, **kwargs)) as opened:
            yield opened

    @contextmanager
    def pipeline(self: Any) -> Iterator[Any]:
        try:
            with base.pipeline(self) as opened:
                yield opened
        finally:
            if observer := _observer(self):
                observer.left_transaction()

    methods = {
        "tpc_prepare": _meaning(base.tpc_prepare, "PREPARE TRANSACTION"),
        "tpc_commit": tpc_commit,
        "tpc_rollback": lambda self, *args, **kwargs: _roll_back(
            self, lambda: base.tpc_rollback(self, *args, **kwargs)
        ),
    }
    return (
        {**methods, "transaction": transaction, "pipeline": pipeline}
        if hasattr(base, "pipeline")
        else methods
    )


@cache
def _watched_connection(vendor: str, base: Any) -> Any:
    known = any(each.__module__.partition(".")[0] in _DRIVERS for each in getattr(base, "__mro__", ()))
    particular = {"sqlite": _for_sqlite, "mysql": _for_mysql, "postgresql": _for_postgresql}.get(vendor)
    if not (known and particular and hasattr(base, "commit")) or hasattr(base, "autocache_watched"):
        return base  # such as a pool's proxy, whose transactions are noticed once they have begun
    methods = {
        "commit": lambda self: (
            _commit(self, lambda: base.commit(self)) if _observer(self) else base.commit(self)
        ),
        "rollback": lambda self: _roll_back(self, lambda: base.rollback(self)),
    }
    return _subclass(base, {**methods, **particular(base)})


def watchable(connection: Any, params: Any) -> Any:
    """Parameters for connecting. A driver written in C has to be given its class beforehand."""
    module = getattr(connection, "Database", None)
    if module is sqlite3.dbapi2 or module is sqlite3:
        name, base = "factory", sqlite3.Connection
    elif getattr(module, "__name__", "") == "psycopg2":
        name, base = "connection_factory", module.extensions.connection  # type: ignore[union-attr]
    else:
        return params
    return {**params, name: _watched_connection(connection.vendor, params.get(name, base))}


def watch(connection: Any, observer: Observer | None) -> None:
    """Start or stop telling an observer of what is done on the driver's connection."""
    driver = connection.connection
    if (watched := _watched_connection(connection.vendor, driver.__class__)) is not driver.__class__:
        try:
            driver.__class__ = watched
        except TypeError:
            return
    if hasattr(type(driver), "autocache_watched"):
        driver.autocache_observer = observer
        if connection.vendor == "postgresql":
            driver.cursor_factory = _watched_cursor(driver.cursor_factory)
