"""Noticing work that is handed to another thread, whose reads a recording cannot see."""

import asyncio
import functools
import queue
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.pool import ApplyResult, IMapIterator
from multiprocessing.process import BaseProcess
from time import monotonic
from types import FrameType
from typing import Any

from autocache_refs.entries.recording import Refusal, read_watchers, recording
from autocache_refs.store.stores import open_stores
from autocache_refs.writing.tracker import Tracker, onlookers

# The ways to hand work over, and to collect it from a thread that was already running.
_DOORS: tuple[tuple[type, str], ...] = (
    (threading.Thread, "start"),
    (ThreadPoolExecutor, "submit"),
    (Future, "result"),
    (BaseProcess, "start"),
    (ApplyResult, "wait"),
    (IMapIterator, "__next__"),
    (queue.Queue, "put"),
    (queue.Queue, "get"),
    (asyncio.Queue, "put_nowait"),
)
# These may be a way to collect work, or may only keep threads in step.
_WAITS = ((threading.Event, "wait"), (threading.Condition, "wait"))
_PLUMBING = frozenset({"threading", "concurrent", "queue", "multiprocessing", __name__})
# The first two take the context along. The others use threads and queues for connections and for reports.
_HARMLESS = frozenset(
    {
        "asgiref",
        "asyncio",
        "autocache_refs",
        "logging",
        "psycopg",
        "psycopg_pool",
        "redis",
        "valkey",
        "urllib3",
    }
    | {"sentry_sdk", "opentelemetry", "debug_toolbar"}
)

MAX_THREADS = 1000
_FORGOTTEN = 0
_latest_reads: dict[int, float] = {}  # by thread


def _note_read() -> None:
    if len(_latest_reads) > MAX_THREADS:
        _latest_reads.clear()
        _latest_reads[_FORGOTTEN] = monotonic()
    _latest_reads[threading.get_ident()] = monotonic()


def _another_has_read(since: float) -> bool:
    own = threading.get_ident()
    return any(moment >= since for thread, moment in _latest_reads.copy().items() if thread != own)


def _asker(frame: FrameType | None) -> str:
    """The package on whose behalf a door is used."""
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        package = str(module.partition(".")[0])
        passes_on = module == "asyncio.queues" or frame.f_code.co_name == "run_in_executor"
        if not (passes_on or module in _PLUMBING or package in _PLUMBING):
            return package
        frame = frame.f_back
    return "asyncio"  # a thread's own plumbing, at the bottom of its stack


def _watching(method: Any) -> Any:
    @functools.wraps(method)
    def door(*args: Any, **kwargs: Any) -> Any:
        active = recording.get()
        if active is not None and active.refusal is None:
            asker = _asker(sys._getframe(1))
            if asker not in _HARMLESS:
                active.refuse(
                    Refusal("it handed work to another thread", f"{method.__qualname__} in {asker}")
                )
        return method(*args, **kwargs)

    return door


def _watching_wait(method: Any) -> Any:
    """A wait counts as handing work over if another thread has read something since the rendering began."""

    @functools.wraps(method)
    def wait(*args: Any, **kwargs: Any) -> Any:
        active = recording.get()
        if active is None or active.refusal is not None or _asker(sys._getframe(1)) in _HARMLESS:
            return method(*args, **kwargs)
        try:
            return method(*args, **kwargs)
        finally:
            if _another_has_read(since=active.began):
                active.refuse(Refusal("it waited for another thread", method.__qualname__))

    return wait


def _on_statement(tracker: Tracker, sql: Any) -> None:
    if not any(table in str(sql) for table in _cache_tables()):
        _note_read()


def _cache_tables() -> list[str]:
    return [store.params["LOCATION"] for store in list(open_stores.values()) if store.in_database]


def _on_greenlet(greenlet: object) -> None:
    if (active := recording.get()) is not None:
        active.refuse(Refusal("it handed work to another thread", "a greenlet"))


@functools.cache
def watch_threads() -> None:
    for owner, name in _DOORS:
        with suppress(TypeError):  # gevent's are built in
            setattr(owner, name, _watching(getattr(owner, name)))
    for owner, name in _WAITS:
        with suppress(TypeError):
            setattr(owner, name, _watching_wait(getattr(owner, name)))
    onlookers.append(_on_statement)
    read_watchers.append(_note_read)
    if (gevent := sys.modules.get("gevent")) is not None:
        gevent.Greenlet.add_spawn_callback(_on_greenlet)
