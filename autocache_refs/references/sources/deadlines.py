"""Ending a request on time, whichever step it has reached."""

import contextvars
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class Overdue(Exception):
    pass


class Deadline:
    """A socket's timeout restarts with every byte, and looking up a host has none.

    So the request runs in a thread, and the caller waits for it. When the time is up, the caller shuts the
    request's socket, which ends that thread too.
    """

    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds
        self._lock = threading.Lock()
        self._sockets: list[socket.socket] = []
        self._abandoned = False

    def left(self) -> float:
        return min(self._end - time.monotonic(), threading.TIMEOUT_MAX)

    def check(self) -> None:
        if self._abandoned or self.left() <= 0:
            raise Overdue

    def trace(self, event: str, details: dict[str, Any]) -> None:
        """For the "trace" extension of httpx."""
        if event.endswith(".connect_tcp.complete"):
            stream = details["return_value"]
            with self._lock:
                if self._abandoned:
                    stream.close()
                    raise Overdue
                # A duplicate, because starting TLS detaches the original.
                self._sockets.append(stream.get_extra_info("socket").dup())

    def run(self, request: Callable[[], T]) -> T:
        result: Future[T] = Future()

        def work() -> None:
            try:
                result.set_result(request())
            except BaseException as error:
                result.set_exception(error)

        context = contextvars.copy_context()
        try:
            threading.Thread(target=context.run, args=[work], name="autocache-download", daemon=True).start()
        except RuntimeError:  # no thread is to be had, so only silences and the body are bounded
            context.run(work)
        try:
            if not wait([result], max(self.left(), 0)).done:
                raise Overdue
            return result.result()
        finally:
            with self._lock:
                self._abandoned = not result.done()
                while self._sockets:
                    with self._sockets.pop() as each, suppress(OSError):
                        each.shutdown(socket.SHUT_RDWR)
