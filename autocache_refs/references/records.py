"""Records as JSON text, and the values that a record may hold."""

import hashlib
import math
import re
from functools import cached_property
from typing import Any

import ujson

from autocache_refs.references.errors import InvalidData, quoted
from autocache_refs.references.kinds import Records

MAX_DEPTH = 64
MAX_RECORD_SIZE = 1_000_000
MAX_DIGITS = 1000

TOO_DEEP = f"nesting is deeper than the limit of {MAX_DEPTH} levels"
TOO_MANY_DIGITS = f"a number has more than {MAX_DIGITS:,} digits"

_INTEGER_BOUND = 10**MAX_DIGITS
_CONTAINERS = (dict, list, tuple)
_SURROGATE = re.compile("[\ud800-\udfff]")


class Encoded(str):
    """The JSON text of a record that has been checked."""

    __slots__ = ()


class BadValue(InvalidData):
    """`path` leads from the record to the value, so that a file's reader can find its line."""

    path: tuple[str | int, ...] = ()

    def __str__(self) -> str:
        where = "".join(f"[{quoted(step)}]" for step in self.path[:5])
        return f"{super().__str__()} (at {where})" if where else super().__str__()


def dumps(value: Any, indent: int = 0) -> str:
    return ujson.dumps(value, ensure_ascii=False, escape_forward_slashes=False, indent=indent)


def encode(record: object) -> Encoded:
    """Raises BadValue for anything that would not come back equal from every database and client."""
    if not isinstance(record, dict):
        raise BadValue(f"a record must be a JSON object, not {quoted(record)}")
    _check(record, 1)
    text = dumps(record)
    if len(text) > MAX_RECORD_SIZE:
        raise BadValue(f"the record has {len(text):,} characters, and the limit is {MAX_RECORD_SIZE:,}")
    return Encoded(text)


def _check(value: object, depth: int) -> None:
    if isinstance(value, str):
        if "\0" in value:
            raise BadValue("text holds a NUL character")
        if not value.isascii() and _SURROGATE.search(value):
            raise BadValue("text holds half of a surrogate pair")
    elif isinstance(value, _CONTAINERS):
        _check_members(value, depth)
    elif isinstance(value, float):
        if not math.isfinite(value):
            raise BadValue("NaN and infinite numbers are not valid JSON; use null or text")
    elif isinstance(value, int):
        if abs(value) >= _INTEGER_BOUND:
            raise BadValue(TOO_MANY_DIGITS)
    elif value is not None:
        raise BadValue(f"JSON cannot hold a value of type {type(value).__name__}")


def _check_members(value: Any, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise BadValue(TOO_DEEP)
    keyed = isinstance(value, dict)
    for step, member in value.items() if keyed else enumerate(value):
        try:
            # Most keys and values are plain text, which is not worth a call.
            if keyed and not (type(step) is str and step.isascii() and "\0" not in step):
                if not isinstance(step, str):
                    raise BadValue("a key must be text")
                _check(step, depth)
            if not (type(member) is str and member.isascii() and "\0" not in member):
                _check(member, depth + 1)
        except BadValue as error:
            error.path = (step, *error.path)
            raise


class Snapshot:
    """Records kept as JSON. Decoding is the fastest way to give each caller a copy of their own."""

    def __init__(self, body: bytes) -> None:
        self.body = body

    @classmethod
    def of(cls, value: Any) -> "Snapshot":
        return cls(dumps(value).encode())

    def load(self) -> Records:
        records: Records = ujson.loads(self.body)
        return records

    @cached_property
    def etag(self) -> str:
        return f'"{hashlib.sha256(self.body).hexdigest()[:32]}"'
