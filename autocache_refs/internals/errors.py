"""Hearing of every error that a database's driver raises, whether in connecting or in a query."""

import functools
from collections.abc import Callable
from typing import Any

from django.db.utils import DatabaseErrorWrapper


def on_database_error(callback: Callable[[], None]) -> None:
    leave = DatabaseErrorWrapper.__exit__

    @functools.wraps(leave)
    def __exit__(wrapper: Any, kind: Any, error: Any, traceback: Any) -> Any:
        if kind is None:
            return None
        if issubclass(kind, wrapper.wrapper.Database.Error):
            callback()
        return leave(wrapper, kind, error, traceback)

    DatabaseErrorWrapper.__exit__ = __exit__  # type: ignore[method-assign]
