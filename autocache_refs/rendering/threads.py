"""Noticing work that is handed to another thread, whose reads a recording cannot see."""

import asyncio
import functools
import queue
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.pool import ApplyResult
from types import FrameType
from typing import Any

from autocache_refs.entries.recording import Refusal, recording

# The ways to hand work over, and to collect it from a thread that was already running.
_DOORS = (
    (threading.Thread, "start"),
    (ThreadPoolExecutor, "submit"),
    (Future, "result"),
    (ApplyResult, "wait"),
    (threading.Event, "wait"),
    (threading.Condition, "wait"),
    (queue.Queue, "put"),
    (queue.Queue, "get"),
    (asyncio.Queue, "put_nowait"),
)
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


def _on_greenlet(greenlet: object) -> None:
    if (active := recording.get()) is not None:
        active.refuse(Refusal("it handed work to another thread", "a greenlet"))


@functools.cache
def watch_threads() -> None:
    for owner, name in _DOORS:
        setattr(owner, name, _watching(getattr(owner, name)))
    if (gevent := sys.modules.get("gevent")) is not None:
        gevent.Greenlet.add_spawn_callback(_on_greenlet)
