"""What became of each function, fragment and page, for the toolbar and the dashboard."""

from collections import Counter, OrderedDict
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Lock
from urllib.parse import unquote

from autocache_refs.entries.recording import CacheKey, Refusal
from autocache_refs.rendering.circumstances import Question, table_of
from autocache_refs.schema.stamps import OUTPUT_TABLE

MAX_RECENT = 200
# The namespaces under which they are counted.
LABELS = ("pages", "fragments", "functions")


@dataclass(slots=True)
class Report:
    """Names and never values, since a cookie, a stamp or a cache key can hold a credential."""

    kind: str
    name: str
    outcome: str  # "hit", "stored" or "not stored"
    refusal: Refusal | None
    questions: Iterable[Question]
    stamps: Iterable[str]
    cache_keys: Iterable[CacheKey]

    def shown(self) -> dict[str, object]:
        reason, detail = self.refusal[:2] if self.refusal else ("", "")
        return {
            "kind": self.kind,
            "name": self.name,
            "outcome": self.outcome,
            "reason": f"{reason}: {detail}" if detail else reason,
            "varies": [f"{topic} {which}".strip() for topic, which in self.questions],
            "depends": self._dependencies(),
        }

    def _dependencies(self) -> list[str]:
        tables: dict[str, Counter[str]] = {}
        for stamp in self.stamps:
            part = stamp.split(":", 2)[2]
            sort = "row" if part.startswith("r:") else "list" if "=" in part else part
            tables.setdefault(table_of(stamp), Counter())[sort] += 1
        tables.pop(OUTPUT_TABLE, None)
        found = [f"{unquote(table)}: {_extent(counts)}" for table, counts in sorted(tables.items())]
        keys = Counter(key.alias for key in self.cache_keys)
        return found + [f"cache {alias!r}: {_count(count, 'key')}" for alias, count in sorted(keys.items())]


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _extent(counts: Counter[str]) -> str:
    if counts["w"]:
        return "every write"
    parts = [_count(counts[noun], noun) for noun in ("row", "list") if counts[noun]]
    return ", ".join([*parts, "inserts"] if counts["i"] else parts) or "bulk writes"


# Set by whoever wants every report of the current request, hits included.
collected: ContextVar[list[Report] | None] = ContextVar("autocache_reports", default=None)

_recent: OrderedDict[tuple[str, str], Report] = OrderedDict()
_lock = Lock()


def tell(report: Report) -> None:
    if (reports := collected.get()) is not None:
        reports.append(report)
    if report.outcome != "hit":
        with _lock:
            _recent[report.kind, report.name] = report
            _recent.move_to_end((report.kind, report.name))
            if len(_recent) > MAX_RECENT:
                _recent.popitem(last=False)


def recent() -> list[dict[str, object]]:
    """The latest rendering of each in this process, the newest first."""
    with _lock:
        reports = list(reversed(_recent.values()))
    return [report.shown() for report in reports]
