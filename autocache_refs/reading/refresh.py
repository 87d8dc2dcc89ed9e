"""Refreshing entries that are valid but past their soft timeout."""

import contextvars
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from django.db import connections

from autocache_refs.reading.session import Session
from autocache_refs.reading.source import Source, Want
from autocache_refs.support.logs import logger
from autocache_refs.support.resets import until_reset
from autocache_refs.support.scopes import current_scope

THREADS = 2
MAX_QUEUED_KEYS = 1000


class Refresher:
    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(THREADS, "autocache-refresh")
        self.lock = threading.Lock()
        self.under_way: set[str] = set()

    def reserve(self, wants: list[Want]) -> list[Want]:
        with self.lock:
            free = [want for want in wants if want.key not in self.under_way]
            free = free[: MAX_QUEUED_KEYS - len(self.under_way)]
            self.under_way.update(want.key for want in free)
        return [Want(want.value, want.name, want.key) for want in free]

    def run(self, source: Source, wants: list[Want]) -> None:
        try:
            _refill(source, wants)
        finally:
            with self.lock:
                self.under_way.difference_update(want.key for want in wants)

    def run_in_background(self, source: Source, wants: list[Want]) -> None:
        current_scope.set(None)
        try:
            self.run(source, wants)
        except Exception:
            logger.exception("An entry of %s could not be refreshed.", source.namespace.label)
        finally:
            connections.close_all()


refresher = until_reset(Refresher)


def _old(session: Session, wants: list[Want]) -> list[Want]:
    now = time.time()
    return [
        want
        for want in wants
        if want.tier == "shared" and want.entry and now >= session.soft_deadline(want.entry)
    ]


def refresh_old(session: Session, wants: list[Want]) -> None:
    old = _old(session, wants)
    session.counters.stale_hits += len(old)
    worker, source = refresher(), session.source
    if not (reserved := worker.reserve(old)):
        return
    if source.namespace.keys_vary:
        worker.run(source, reserved)  # another thread's connection would not be this tenant's
    else:
        worker.pool.submit(contextvars.copy_context().run, worker.run_in_background, source, reserved)


def _refill(source: Source, wants: list[Want]) -> None:
    session = Session(source)
    # Looking again skips what another process has just refreshed.
    due = [*session.look_up(wants), *_old(session, wants)]
    if due and session.usable and session.begin_fill(due, claim=True):
        session.finish_fill(due)
        session.counters.refreshes += len(due)
