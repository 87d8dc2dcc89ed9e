"""A site's own code that runs around its queries: backends, execute wrappers, `connection_created` receivers.

A hit runs none of it, so what it would have sent has to be found out some other way.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from traceback import walk_stack
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Self

from django.db.backends.signals import connection_created
from django.db.backends.utils import CursorWrapper

Search = Callable[[str], object]

# How many calls deep a function is followed.
DEPTH = 3
_KNOWN_PACKAGES = {"autocache_refs", "django", "psycopg", "psycopg2", "pymysql", "MySQLdb", "mysql"}
_MAKE_CURSORS = ("cursor", "_cursor", "create_cursor", "_prepare_cursor", "make_cursor")
_CONNECT = ("connect", "get_connection_params", "get_new_connection", "init_connection_state")


def _is_foreign(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package not in _KNOWN_PACKAGES and package not in sys.stdlib_module_names


def holds_text(thing: Any, search: Search, depth: int = DEPTH) -> bool:
    """Whether a callable, or something that it refers to, has a string that `search` finds."""
    kind = type(thing)  # `isinstance` would evaluate a lazy object
    if issubclass(kind, str):
        return bool(search(thing))
    if depth < 0:
        return False
    if kind is MethodType:
        thing, owner = thing.__func__, thing.__self__
    elif issubclass(kind, FunctionType | partial):
        owner = None
    elif _is_foreign(kind.__module__) and callable(thing):
        thing, owner = kind.__call__, thing
    else:
        return False
    if isinstance(thing, partial):
        parts = [thing.func, *thing.args, *thing.keywords.values()]
        return any(holds_text(part, search, depth - 1) for part in parts)
    if not isinstance(thing, FunctionType):
        return False
    parts = [getattr(thing, "__wrapped__", None)]
    if _is_foreign(thing.__module__):
        parts += _referred_to(thing, owner)
    return any(holds_text(part, search, depth - 1) for part in parts)


def _referred_to(function: FunctionType, owner: Any) -> Iterator[Any]:
    texts, names = _contents(function.__code__)
    yield from (text for text in texts if text != function.__doc__)
    yield from function.__defaults__ or ()
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:
            continue
    yield from found
    # Only namespaces are read, so that no property and no lazy object is evaluated.
    spaces: list[Any] = [
        vars(each) for each in found if type(each) is ModuleType and _is_foreign(each.__name__)
    ]
    if owner is not None:
        spaces += [getattr(owner, "__dict__", {}), *map(vars, type(owner).__mro__)]
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            is_method = owner is not None and type(value) is FunctionType
            yield MethodType(value, owner) if is_method else value


@lru_cache(maxsize=1024)
def _contents(code: CodeType) -> tuple[list[str], set[str]]:
    texts, names = [each for each in code.co_consts if isinstance(each, str)], set(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            texts, names = texts + _contents(inner)[0], names | _contents(inner)[1]
    return texts, names


def _overrides(connection: Any, names: tuple[str, ...]) -> list[MethodType]:
    classes = [each for each in type(connection).__mro__ if _is_foreign(each.__module__)]
    found = [vars(each)[name] for each in classes for name in names if name in vars(each)]
    return [MethodType(each, connection) for each in found if callable(each)]


def prepares_cursors(connection: Any, search: Search) -> bool:
    """Whether the backend may send SQL of its own whenever a cursor is made."""
    return bool(_overrides(connection, ("_cursor",))) or any(
        holds_text(method, search) for method in _overrides(connection, _MAKE_CURSORS)
    )


def prepares_connections(connection: Any, search: Search) -> bool:
    """Whether the backend or a receiver has such SQL to send on connecting."""
    receivers, asynchronous = connection_created._live_receivers(type(connection))
    code = [*receivers, *asynchronous, *_overrides(connection, (*_CONNECT, "ensure_connection"))]
    return any(holds_text(each, search) for each in code)


def may_pool(connection: Any) -> bool:
    options = connection.settings_dict.get("OPTIONS", {})
    return bool(options.get("pool") or _overrides(connection, ("get_new_connection",)))


def on_new_receiver(callback: Callable[[Any], object]) -> None:
    connect = connection_created.connect

    def connect_and_tell(receiver: Any, *args: Any, **kwargs: Any) -> None:
        connect(receiver, *args, **kwargs)
        callback(receiver)

    connection_created.connect = connect_and_tell  # type: ignore[method-assign]


class Wrappers(list[Any]):
    """A connection's `execute_wrappers`, which says when it gains one."""

    added: Callable[[Any], object]

    def append(self, wrapper: Any) -> None:
        self.added(wrapper)
        super().append(wrapper)

    def insert(self, index: Any, wrapper: Any) -> None:
        self.added(wrapper)
        super().insert(index, wrapper)

    def extend(self, wrappers: Any) -> None:
        for wrapper in wrappers:
            self.append(wrapper)

    def __iadd__(self, wrappers: Any) -> Self:  # type: ignore[misc]
        self.extend(wrappers)
        return self


def on_new_execute_wrapper(connection: Any, callback: Callable[[Any], object]) -> None:
    wrappers = Wrappers()
    wrappers.added = callback
    wrappers.extend(connection.execute_wrappers)
    connection.execute_wrappers = wrappers


def code_of(wrapper: Any) -> object:
    """What a wrapper has in common with those made the same way for other requests."""
    wrapper = wrapper.func if isinstance(wrapper, partial) else wrapper
    return getattr(wrapper, "__code__", None) or getattr(type(wrapper).__call__, "__code__", type(wrapper))


def wrappers_at_work(connection: Any, *, own: bool) -> list[Any]:
    """The execute wrappers that are running a statement besides the one they were given.

    With `own`, that statement has itself come through the wrappers, so the innermost pass does not count.
    """
    installed = {
        code_of(each): each
        for each in connection.execute_wrappers
        if each is not connection.autocache_observer
    }
    if not installed:
        return []
    stack = [frame.f_code for frame, _ in walk_stack(None)]
    start = CursorWrapper._execute_with_wrappers.__code__  # type: ignore[attr-defined]
    callers = stack[stack.index(start) :] if own and start in stack else stack
    return [installed[code] for code in callers if code in installed][:1]


class _Recorder:
    """Stands in for a driver's connection and its cursors."""

    def __init__(self) -> None:
        self.sent: list[tuple[Any, Any]] = []

    def cursor(self, *args: Any, **kwargs: Any) -> Self:
        return self

    def execute(self, sql: Any, params: Any = None) -> None:
        self.sent.append((sql, params))

    def close(self, *args: Any) -> None:
        pass

    __enter__, __exit__ = cursor, close


@cache
def _understudy(backend: Any) -> Any:
    stock = next(each for each in backend.__mro__ if not _is_foreign(each.__module__))

    class Offline(stock):  # type: ignore[misc,valid-type]
        def cursor(self) -> Any:
            return self._cursor()

        def _cursor(self, name: Any = None) -> Any:
            return self._prepare_cursor(self.create_cursor(name))

        def create_cursor(self, name: Any = None) -> Any:
            return self.connection

        def _prepare_cursor(self, cursor: Any) -> Any:
            return cursor

        def ensure_connection(self) -> None:
            pass

    return type(backend.__name__, (backend, Offline), {})


def rehearse_cursor(connection: Any) -> list[tuple[Any, Any]]:
    """The SQL and parameters that the backend would send if a cursor were made now.

    Its code runs on a copy, so whatever it remembers about having sent them is thrown away.
    """
    copy, recorder = object.__new__(_understudy(connection.__class__)), _Recorder()
    copy.__dict__ = {**vars(connection), "connection": recorder}
    type(copy).cursor(copy)
    return recorder.sent
