"""Letting threads that miss together share one fetch."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Generic, TypeVar

from autocache_refs.support import forks

T = TypeVar("T")


class Flights(Generic[T]):
    def __init__(self) -> None:
        self._forget_threads()
        forks.watch(self)

    def _forget_threads(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[Hashable, tuple[int, Future[T]]] = {}

    def share(self, key: Hashable, fetch: Callable[[], T]) -> T:
        """The result or the exception of `fetch`, or of the one that is under way for this key."""
        me = threading.get_ident()
        mine: Future[T] = Future()
        with self._lock:
            leader, flight = self._open.setdefault(key, (me, mine))
        if flight is not mine:
            return fetch() if leader == me else flight.result()
        try:
            result = fetch()
        except BaseException as error:
            self._close(key)
            mine.set_exception(error)
            raise
        self._close(key)
        mine.set_result(result)
        return result

    def _close(self, key: Hashable) -> None:
        with self._lock:
            self._open.pop(key, None)  # gone already if the fetch forked
