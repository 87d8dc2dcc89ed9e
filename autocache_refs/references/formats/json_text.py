"""JSON that people wrote.

This uses the standard parser. ujson names no line, drops a repeated key in silence, and reads `[-]` as `[0]`.
"""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from autocache_refs.references.errors import at_line, quoted
from autocache_refs.references.formats.decoding import line_at
from autocache_refs.references.formats.parsed import Parsed, Steps, collect
from autocache_refs.references.kinds import Record
from autocache_refs.references.records import (
    MAX_DEPTH,
    MAX_DIGITS,
    TOO_DEEP,
    TOO_MANY_DIGITS,
    BadValue,
    encode,
)

_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[][{},]|[^][{},:"\s]++')


class _Repeated(Exception):
    pass


def parse_records(text: str, origin: str) -> Parsed:
    """An object of records, or a list of records that each have a `name`."""
    return collect(parse_value(text, origin), origin, partial(_line_of, text))


def parse_lines(text: str, origin: str) -> Parsed:
    """JSON Lines: on each line, a record that has a `name`. Plain JSON under that suffix loads too."""
    if _is_one_document(text):
        return parse_records(text, origin)
    # Not splitlines(), which also splits at characters that a string may hold.
    numbered = enumerate(re.split(r"\r\n?|\n", text), 1)
    # Joined files repeat their byte-order mark.
    filled = [(line, each) for line, raw in numbered if (each := raw.lstrip("\ufeff").strip())]
    records = [parse_value(each, origin, line, "key") for line, each in filled]
    return collect(records, origin, lambda steps: filled[int(steps[0])][0])


def _is_one_document(text: str) -> bool:
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError):
        return bool(re.match(r"\s*(\[|\{ *[\r\n])", text))
    return not (isinstance(whole, dict) and isinstance(whole.get("name"), str))


def parse_record(text: str, origin: str) -> Record:
    record: Record = parse_value(text, origin)
    try:
        encode(record)
    except BadValue as error:
        raise at_line(origin, _line_of(text, error.path), error) from None
    return record


def parse_value(text: str, origin: str, first_line: int = 1, keys: str = "name") -> Any:
    """`keys` is what a message calls those of the outermost object."""
    try:
        return json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        offset, cause = error.pos, _explain(error)
    except _Repeated:
        offset, cause = _repetition(text, first_line, keys)
    except RecursionError:
        offset = next((offset for steps, offset in _places(text) if len(steps) > MAX_DEPTH), 0)
        cause = TOO_DEEP
    except ValueError:  # Python's own limit on the length of an integer
        found = re.search(rf"(?<!\d)\d{{{MAX_DIGITS}}}", text)
        offset, cause = found.start() if found else 0, TOO_MANY_DIGITS
    raise at_line(origin, first_line - 1 + line_at(text, offset), cause)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise _Repeated
    return found


def _explain(error: json.JSONDecodeError) -> str:
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 200].strip()
    if not rest:
        return "the JSON ends early; it may have been cut short" if before else "there is no JSON here"
    if not before and rest.startswith("<"):
        return "this is HTML or XML, not JSON"
    if rest.startswith(("//", "/*", "#")):
        return "JSON does not allow comments"
    if before.endswith(",") and rest[0] in "]}":
        return f"JSON does not allow a comma before {rest[0]}"
    cause = error.msg.removesuffix(" at").removesuffix(" starting")
    return f"invalid JSON: {cause[0].lower()}{cause[1:]}, at {quoted(rest.splitlines()[0][:30])}"


def _repetition(text: str, first_line: int, keys: str) -> tuple[int, str]:
    # For each level, where the keys of the object that is open there were first seen.
    levels: list[dict[str | int, int]] = []
    for steps, offset in _places(text):
        levels[len(steps) :] = [{}]
        if steps and (first := levels[-2].setdefault(steps[-1], offset)) != offset:
            kind = keys if len(steps) == 1 else "key"
            line = first_line - 1 + line_at(text, first)
            return offset, f"duplicate {kind} {quoted(steps[-1])}, first on line {line}"
    return 0, "an object repeats a key"


def _line_of(text: str, wanted: Steps) -> int:
    return line_at(text, next((offset for steps, offset in _places(text) if steps == wanted), 0))


def _places(text: str) -> Iterator[tuple[Steps, int]]:
    """The path and offset of each value. Slow, so it runs only once something is known to be wrong."""
    steps: list[Any] = []  # None, in an object, while a key is awaited
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token in ("]", "}"):
            steps.pop()
        elif token == ",":
            steps[-1] = steps[-1] + 1 if isinstance(steps[-1], int) else None
        elif steps and steps[-1] is None:
            steps[-1] = json.loads(token)
        else:
            yield tuple(steps), match.start()
            if token in ("[", "{"):
                steps.append(0 if token == "[" else None)
