"""The busiest query structures across processes: one value in the cache, which each adds to now and then."""

import threading
from contextlib import suppress
from heapq import nlargest
from time import monotonic, time

from autocache_refs.operations.query_reports import QueryReport, merged
from autocache_refs.operations.totals import backends_in_use
from autocache_refs.reading.queries.structures import Structure, structures
from autocache_refs.store.base import Claim, Item, Store, StoreError
from autocache_refs.store.entry import Entry, Row, checksum, decode, encode
from autocache_refs.store.stores import store_for
from autocache_refs.support.background import background
from autocache_refs.support.resets import until_reset

MAX_STRUCTURES = 200
PUBLISH_INTERVAL = 15.0
LIFETIME = 7 * 24 * 3600
# Reads count for half as much after this many seconds, so that what an old release ran makes way.
HALF_LIFE = 3600
FINGERPRINT = " ".join(QueryReport._fields)

Counts = tuple[int, int, int]
NONE: Counts = (0, 0, 0)


class _Publisher:
    """Hits only count on their structure. This works out, later, what is new."""

    def __init__(self) -> None:
        self.due = monotonic() + PUBLISH_INTERVAL
        self.lock = threading.Lock()
        self.sent: dict[Structure, tuple[Counts, QueryReport]] = {}

    def news(self) -> dict[Structure, tuple[Counts, QueryReport]]:
        """For those with the most to tell, their counts now and a report of what has not been sent."""
        now = {each: (each.hits, each.fills, each.uncached) for each in structures.values() if each.sql}
        self.sent = sent = {each: self.sent[each] for each in now.keys() & self.sent.keys()}
        unsent = {each: sum(now[each]) - sum(sent[each][0] if each in sent else NONE) for each in now}
        found = {}
        for each in nlargest(MAX_STRUCTURES, filter(unsent.get, unsent), key=unsent.__getitem__):
            before, blank = sent.get(each) or (NONE, QueryReport.blank(each))
            hits, fills, uncached = (new - old for new, old in zip(now[each], before, strict=True))
            reason = each.reason if uncached or fills else None
            found[each] = now[each], blank.of(each, hits, fills, uncached, reason)
        return found

    def exchange(self, store: Store) -> list[QueryReport]:
        """Add the news to the totals, and return those. Raises StoreError."""
        self.due, key = monotonic() + PUBLISH_INTERVAL, f"{store.totals_key}:queries"
        with self.lock:
            news = self.news()
            (data,) = store.fetch([key], ()).values
            rows = _added(decode(data), [report for _, report in news.values()])
            # If another process got in first, the news waits for the next time.
            if news and store.take((), None, Claim(key, checksum(data)))[1]:
                data = encode(Entry(rows, FINGERPRINT, filled_at=time()))
                store.put([Item(key, data or b"", LIFETIME)], key)
                self.sent |= news
        return [QueryReport(*row[1:]) for row in rows]


_publisher = until_reset(_Publisher)


def _added(entry: Entry | None, news: list[QueryReport]) -> list[Row]:
    """Rows of a weight and a report's fields, the heaviest first."""
    known, weights = [], {}
    if entry is not None and entry.fingerprint == FINGERPRINT:
        kept = 0.5 ** (max(time() - entry.filled_at, 0) / HALF_LIFE)
        for weight, *fields in entry.rows:
            known.append(report := QueryReport(*fields))
            weights[report.name] = weight * kept
    for report in news:
        weights[report.name] = weights.get(report.name, 0) + report.reads
    reports = nlargest(MAX_STRUCTURES, merged([*known, *news]), key=lambda report: weights[report.name])
    return [(weights[report.name], *report) for report in reports]


def _store() -> Store | None:
    """A structure belongs to no one cache, so all are kept in the same."""
    used = backends_in_use()
    return store_for("default" if "default" in used else used[0]) if used else None


def query_totals() -> list[QueryReport]:
    """The busiest first. Empty if the cache did not answer."""
    try:
        return _publisher().exchange(store) if (store := _store()) else []
    except StoreError:
        return []


def publish() -> None:
    publisher = _publisher()
    publisher.due = monotonic() + PUBLISH_INTERVAL
    # A cache that is private to the process is told by the dashboard, its only reader.
    if structures.values() and (store := _store()) and store.can_fail:
        with suppress(StoreError):
            publisher.exchange(store)


def publish_if_due() -> None:
    """On another thread, so that no read waits for it."""
    publisher = _publisher()
    if monotonic() >= publisher.due:
        publisher.due = monotonic() + PUBLISH_INTERVAL
        if structures.values():
            background.submit(publish, publish)
