"""An audit event's payload as a diff that people can read."""

from collections.abc import Iterator
from difflib import SequenceMatcher
from typing import Any

from django.utils.html import format_html, format_html_join

from autocache_refs.references.records import dumps

# Matching lines is quadratic at worst. Longer values are shown whole, old and then new.
MAX_MATCHED_LINES = 2000


def diff_html(payload: dict[str, Any] | None) -> str:
    payload = payload or {}
    sections = [
        (field, _lines(sides.get("old")), _lines(sides.get("new")))
        for field, sides in payload.get("delta", {}).items()
    ]
    if "before" in payload:
        sections.append(("Deleted record", _lines(payload["before"]), []))
    if "after" in payload:
        sections.append(("New record", [], _lines(payload["after"])))
    if not sections:
        return "No field changed."
    return format_html_join(
        "",
        '<div class="reference-diff"><h3>{}</h3><pre>{}</pre></div>',
        ((title, format_html_join("", "{}", zip(_compare(old, new)))) for title, old, new in sections),
    )


def _lines(value: Any) -> list[str]:
    return dumps(value, indent=2).split("\n")


def _compare(old: list[str], new: list[str]) -> Iterator[str]:
    steps: list[Any] = [("replace", 0, len(old), 0, len(new))]
    if len(old) + len(new) <= MAX_MATCHED_LINES:
        steps = SequenceMatcher(None, old, new).get_opcodes()
    for kind, old_start, old_end, new_start, new_end in steps:
        if kind == "equal":
            yield from (format_html("<span>  {}</span>", line) for line in old[old_start:old_end])
        else:
            yield from (format_html("<del>- {}</del>", line) for line in old[old_start:old_end])
            yield from (format_html("<ins>+ {}</ins>", line) for line in new[new_start:new_end])
