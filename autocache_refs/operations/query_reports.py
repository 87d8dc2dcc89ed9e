"""How each query structure has fared, in a form that can be shown: no value of any parameter is in it."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from autocache_refs.reading.queries.structures import QueryEvent, Structure
from autocache_refs.support.keys import digest

MAX_TEXT = 1500

# For the reasons that do not end with their own advice in brackets, by a phrase that they contain.
REMEDIES = {
    "its SQL contains": "if that is the clock, pass a rounded time as a value; otherwise do it in Python",
    "its result is larger": "select fewer rows or columns, or raise that setting",
    "has a parameter of type": "pass a plain value, such as a string or a number",
    "cannot be copied": "pass a plain value, such as a string or a number",
    "caching is off": "change its mode, or AUTOCACHE['ENABLED']",
    "make_key()": "let make_key() take a string that is not a primary key",
    "there is no telling": "choose the schema or role in a middleware, and not in an execute wrapper",
    "loads a deferred field": "nothing for refresh_from_db(); for a deferred field, load it with the rest",
    "iterator()": "leave out iterator(), if the result is small",
}
NO_REMEDY = "nothing: it has to reach the database"

_advice = re.compile(r"(.*) \(([^()]*)\)", re.S).fullmatch
_unquote = re.compile(r"""["`](\w+)["`]""").sub
_COLUMN = r"\w+\.\w+(?: AS \w+)?"
_fold_columns = re.compile(rf"\b({_COLUMN})(?:, {_COLUMN}){{3,}}(?=,| FROM )").sub


def explained(reason: str) -> tuple[str, str]:
    """The reason, and what to change."""
    for phrase, remedy in REMEDIES.items():
        if phrase in reason:
            return reason, remedy
    found = _advice(reason)
    return (found[1], found[2]) if found else (reason, NO_REMEDY)


class QueryReport(NamedTuple):
    name: str  # the same for structures whose text is
    model: str
    text: str
    hits: int = 0
    fills: int = 0
    uncached: int = 0
    # A process that only ever hits has timed nothing, so what a hit saves is the mean of anybody's timings.
    timings: int = 0
    seconds: float = 0.0
    reason: str = ""

    @classmethod
    def blank(cls, structure: Structure) -> "QueryReport":
        whole = structure.text()
        text = _fold_columns(r"\1, …", _unquote(r"\1", whole))
        if len(text) > MAX_TEXT:
            text = f"{text[: MAX_TEXT // 2]} … {text[-MAX_TEXT // 2 :]}"
        return cls(digest(whole), structure.label, text)

    def of(
        self, structure: Structure, hits: int, fills: int, uncached: int, reason: str | None
    ) -> "QueryReport":
        timings = hits + fills if structure.query_seconds else 0
        seconds = timings * structure.seconds_saved_by_a_hit()
        return QueryReport(*self[:3], hits, fills, uncached, timings, seconds, reason or "")

    def plus(self, later: "QueryReport") -> "QueryReport":
        return self._replace(
            hits=self.hits + later.hits,
            fills=self.fills + later.fills,
            uncached=self.uncached + later.uncached,
            timings=self.timings + later.timings,
            seconds=self.seconds + later.seconds,
            reason=later.reason or self.reason,
        )

    @property
    def reads(self) -> int:
        return self.hits + self.fills + self.uncached

    def shown(self) -> dict[str, Any]:
        """Only what JSON can hold."""
        reason, remedy = explained(self.reason) if self.reason else ("", "")
        saved = 1000 * self.hits * self.seconds / self.timings if self.timings and self.hits else None
        return {**self._asdict(), "reason": reason, "remedy": remedy, "milliseconds_saved": saved}


def merged(reports: Iterable[QueryReport]) -> list[QueryReport]:
    """In the order in which each first came."""
    found: dict[str, QueryReport] = {}
    for report in reports:
        found[report.name] = found[report.name].plus(report) if report.name in found else report
    return list(found.values())


def reports_of(events: Iterable[QueryEvent]) -> list[QueryReport]:
    blanks: dict[Structure, QueryReport] = {}
    reports = []
    for structure, tier, reason in events:
        if structure.sql and (tier or reason):
            blank = blanks[structure] = blanks.get(structure) or QueryReport.blank(structure)
            filled, uncached = int(tier == "database"), int(tier is None)
            reports.append(blank.of(structure, 1 - filled - uncached, filled, uncached, reason))
    return merged(reports)
