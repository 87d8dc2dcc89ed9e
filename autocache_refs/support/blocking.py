"""Trying a read on the event loop, where it may use this process's memory and nothing else."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from asgiref.sync import sync_to_async
from django.core.exceptions import SynchronousOnlyOperation

T = TypeVar("T")

_on_loop: ContextVar[bool] = ContextVar("autocache_on_loop", default=False)


def may_block() -> None:
    """Called ahead of I/O, and of a site's own code that could do some."""
    if _on_loop.get():
        raise SynchronousOnlyOperation


async def without_blocking(read: Callable[[], T]) -> T:
    """Run a read here if the local tier can answer it, and in Django's thread if not."""
    token = _on_loop.set(True)
    try:
        return read()
    except SynchronousOnlyOperation:
        pass
    finally:
        _on_loop.reset(token)
    return await sync_to_async(read)()
