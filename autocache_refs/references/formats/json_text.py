"""JSON that people wrote.

This uses the standard parser. ujson names no line, drops a repeated key in silence, and reads `[-]` as `[0]`.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from autocache_refs.references.errors import InvalidData, at_line, quoted
from autocache_refs.references.formats.decoding import line_at
from autocache_refs.references.formats.parsed import Parsed
from autocache_refs.references.kinds import Record, Records
from autocache_refs.references.names import check_name
from autocache_refs.references.records import (
    MAX_DEPTH,
    MAX_DIGITS,
    TOO_DEEP,
    TOO_MANY_DIGITS,
    BadValue,
    encode,
)

Steps = tuple[str | int, ...]

_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[][{},]|[^][{},:"\s]++')


class _Repeated(Exception):
    pass


def parse_records(text: str, origin: str) -> Parsed:
    """An object of records, or a list of records that each have a `name`."""
    document = parse_value(text, origin)
    if not isinstance(document, dict | list):
        cause = f"expected an object of records or a list of them, not {quoted(document)}"
        raise at_line(origin, _line_of(text, ()), cause)
    listed = isinstance(document, list)
    records: Records = {}

    def line_of(name: str) -> int:
        return _line_of(text, (list(records).index(name) if listed else name,))

    for step, record in document.items() if isinstance(document, dict) else enumerate(document):
        try:
            encode(record)
            if listed and "name" not in record:
                raise InvalidData('a record in a list needs a "name"')
            name = check_name(record["name"] if listed else step)
            if name in records:
                raise InvalidData(f"duplicate name {quoted(name)}, first on line {line_of(name)}")
        except BadValue as error:
            label = f"item {step + 1}" if isinstance(step, int) else f"record {quoted(step)}"
            raise at_line(origin, _line_of(text, (step, *error.path)), f"{label}: {error}") from None
        except InvalidData as error:
            raise at_line(origin, _line_of(text, (step,)), error) from None
        records[name] = record
    return Parsed(records, origin, line_of)


def parse_record(text: str, origin: str) -> Record:
    record: Record = parse_value(text, origin)
    try:
        encode(record)
    except BadValue as error:
        raise at_line(origin, _line_of(text, error.path), error) from None
    return record


def parse_value(text: str, origin: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        raise at_line(origin, line_at(text, error.pos), _explain(error)) from None
    except _Repeated:
        raise _repetition(text, origin) from None
    except RecursionError:
        offset = next((offset for steps, offset in _places(text) if len(steps) > MAX_DEPTH), 0)
        raise at_line(origin, line_at(text, offset), TOO_DEEP) from None
    except ValueError:  # Python's own limit on the length of an integer
        found = re.search(rf"(?<!\d)\d{{{MAX_DIGITS}}}", text)
        raise at_line(origin, line_at(text, found.start() if found else 0), TOO_MANY_DIGITS) from None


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


def _repetition(text: str, origin: str) -> InvalidData:
    # For each level, where the keys of the object that is open there were first seen.
    levels: list[dict[str | int, int]] = []
    for steps, offset in _places(text):
        levels[len(steps) :] = [{}]
        if steps and (first := levels[-2].setdefault(steps[-1], offset)) != offset:
            kind = "name" if len(steps) == 1 else "key"
            cause = f"duplicate {kind} {quoted(steps[-1])}, first on line {line_at(text, first)}"
            return at_line(origin, line_at(text, offset), cause)
    return InvalidData(f"{origin}: an object repeats a key")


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
