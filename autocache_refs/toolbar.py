"""A django-debug-toolbar panel that lists a request's cache reads."""

import threading
from collections import Counter
from contextvars import ContextVar
from typing import Any

from debug_toolbar.panels import Panel
from django.http import HttpRequest, HttpResponse
from django.template.defaultfilters import pluralize

from autocache_refs.operations.query_reports import reports_of
from autocache_refs.reading.queries.asking import start_answering
from autocache_refs.reading.queries.structures import QueryEvent, query_observers
from autocache_refs.rendering import reports
from autocache_refs.support.counters import ReadEvent, observers

__all__ = ["AutocachePanel"]

# Keys past this many are counted and not listed, since the toolbar stores every request's.
MAX_KEYS = 1000
MAX_QUERIES = 200
TIERS = ("local", "shared", "transaction", "database")

# A context variable follows a request into its tasks and into sync_to_async, and into no other request.
_current: ContextVar["AutocachePanel | None"] = ContextVar("autocache_panel", default=None)
_active: set["AutocachePanel"] = set()
_lock = threading.Lock()


def _observe(event: ReadEvent) -> None:
    """One for all panels: taking one of several out of the list could make a read skip another."""
    panel = _current.get()
    if panel is not None and panel in _active:
        panel.events.append(event)


def _observe_query(event: QueryEvent) -> None:
    panel = _current.get()
    if panel is not None and panel in _active:
        panel.queries.append(event)


class AutocachePanel(Panel):
    title = "Autocache"
    template = "autocache_refs/toolbar.html"
    is_async = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.events: list[ReadEvent] = []
        self.queries: list[QueryEvent] = []
        self.reports: list[reports.Report] = []

    @property
    def nav_subtitle(self) -> str:
        stats = self.get_stats()  # type: ignore[no-untyped-call]
        if not stats:
            return ""
        return f"{stats['calls']} read{pluralize(stats['calls'])} in {stats['milliseconds']:.2f} ms"

    def enable_instrumentation(self) -> None:
        _current.set(self)
        reports.collected.set(self.reports)
        with _lock:
            _active.add(self)
            if _observe not in observers:
                observers.append(_observe)
                query_observers.append(_observe_query)
                start_answering()  # to hear of queries even if no model is automatic

    def disable_instrumentation(self) -> None:
        if _current.get() is self:
            _current.set(None)
            reports.collected.set(None)
        with _lock:
            _active.discard(self)
            # While there is an observer, every read in the process takes the slower path.
            if not _active and _observe in observers:
                observers.remove(_observe)
                query_observers.remove(_observe_query)

    def generate_stats(self, request: HttpRequest, response: HttpResponse) -> None:
        """Only what JSON can hold: the panel is drawn later, from the toolbar's store."""
        tiers = Counter(tier for event in self.events for tier in event.tiers)
        queries = reports_of(self.queries)
        # A query's key is a digest of its values, and says less than its structure does.
        keyed = [event for event in self.events if not any(":?" in key for key in event.keys[:1])]
        reads, room = [], MAX_KEYS
        for event in keyed:
            if entries := list(zip(event.keys[:room], event.tiers, strict=False)):
                reads.append(
                    {"model": event.namespace, "milliseconds": event.seconds * 1000, "entries": entries}
                )
                room -= len(entries)
        self.record_stats(  # type: ignore[no-untyped-call]
            {
                "calls": len(self.events),
                "milliseconds": sum(event.seconds for event in self.events) * 1000,
                "tiers": [(tier, tiers[tier]) for tier in TIERS],
                "reads": reads,
                "outputs": [report.shown() for report in reversed(self.reports[-MAX_KEYS:])],
                "unlisted": max(sum(len(event.keys) for event in keyed) - MAX_KEYS, 0),
                "queries": [report.shown() for report in queries[:MAX_QUERIES]],
                "unlisted_queries": max(len(queries) - MAX_QUERIES, 0),
            }
        )
