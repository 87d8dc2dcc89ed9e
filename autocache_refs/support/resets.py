"""State derived from settings and models, and the one switch that discards all of it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_callbacks: list[Callable[[], object]] = []


def on_reset(callback: Callable[[], object]) -> None:
    _callbacks.append(callback)


def until_reset(function: F) -> F:
    """Memoise a function. Threads that race to call it first all get the same result."""
    results: dict[tuple[Any, ...], Any] = {}
    on_reset(results.clear)

    @functools.wraps(function)
    def memoised(*args: Any) -> Any:
        try:
            return results[args]
        except KeyError:
            pass
        return results.setdefault(args, function(*args))

    return cast(F, memoised)


def reset() -> None:
    for callback in _callbacks:
        callback()
