"""Per-context switches: scopes, within which the local tier is trusted, and bypass."""

from collections.abc import Iterator
from contextlib import _GeneratorContextManager, contextmanager
from contextvars import ContextVar
from math import inf
from time import monotonic
from typing import Any


class Scope:
    """A request or task. Its reads must reflect every write that finished before `since`."""

    __slots__ = ("may_lock", "outer", "since")

    def __init__(self, outer: "Scope | None" = None, method: str = "GET") -> None:
        self.outer = outer
        # Such a request may hold a lock that is not the database's, and then act on what it reads.
        self.may_lock: bool = method not in ("GET", "HEAD") or (outer is not None and outer.may_lock)
        self.since = monotonic()


current_scope: ContextVar[Scope | None] = ContextVar("autocache_scope", default=None)
bypassing: ContextVar[bool] = ContextVar("autocache_bypass", default=False)


def renew_scope() -> None:
    """Make the next read reflect every write so far, because the caller may have learnt of one."""
    active = current_scope.get()
    if active is not None:
        now = monotonic()
        while active is not None:
            if active.since < now:
                active.since = now
            active = active.outer


def scope() -> "_GeneratorContextManager[None]":
    """Treat a block as a request: its reads share one check for other processes' writes."""
    return request_scope("GET")


@contextmanager
def request_scope(method: str) -> Iterator[None]:
    opened = Scope(current_scope.get(), method)
    token = current_scope.set(opened)
    try:
        yield
    finally:
        # A task that copied this context and outlives the block must check on every read.
        opened.since = inf
        current_scope.reset(token)


@contextmanager
def bypass() -> Iterator[None]:
    """Send a block's reads to the database. Its writes still invalidate."""
    token = bypassing.set(True)
    try:
        yield
    finally:
        bypassing.reset(token)


class _RequestScope(Scope):
    __slots__ = ()


def begin_request(**kwargs: Any) -> None:
    # Under ASGI a receiver runs in a copy of the context, so the handler is wrapped instead.
    if "scope" not in kwargs:
        end_request()
        current_scope.set(
            _RequestScope(current_scope.get(), (kwargs.get("environ") or {}).get("REQUEST_METHOD", "GET"))
        )


def end_request() -> None:
    active = current_scope.get()
    if type(active) is _RequestScope:
        active.since = inf
        current_scope.set(active.outer)
