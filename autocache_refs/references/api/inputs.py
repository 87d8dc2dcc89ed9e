"""A request's parameters and body, checked. A mistake is a 422 that names it."""

import re
from collections.abc import Sequence
from typing import Any

from django.http import HttpRequest, UnreadablePostError

from autocache_refs.references.api.routing import Refused
from autocache_refs.references.errors import InvalidData, quoted
from autocache_refs.references.formats.json_text import parse_record
from autocache_refs.references.kinds import Record

MAX_BODY = 2 * 1024 * 1024
MAX_ITEMS = 500
# What every database takes as an id, and as an offset with a limit added to it.
MAX_NUMBER = 2**62

FLAGS = dict.fromkeys(("true", "1", "yes", "on"), True) | dict.fromkeys(("false", "0", "no", "off"), False)


def _expected(name: str, description: str, value: object) -> Refused:
    return Refused(422, f"{name} must be {description}, not {quoted(value)}.")


class Query:
    """The query string. A list is a repeated parameter."""

    def __init__(self, request: HttpRequest) -> None:
        self._given = request.GET

    def texts(self, name: str, choices: Sequence[str] = ()) -> list[str]:
        values = self._given.getlist(name)
        if len(values) > MAX_ITEMS:
            raise Refused(422, f"{name} may be given at most {MAX_ITEMS} times.")
        for value in values:
            if "\0" in value:
                raise _expected(name, "text without NUL", value)
            if choices and value not in choices:
                raise _expected(name, f"one of {', '.join(choices)}", value)
        return values

    def text(self, name: str) -> str | None:
        return (self.texts(name) or [""])[-1] or None

    def flag(self, name: str) -> bool | None:
        if (value := self.text(name)) is None:
            return None
        if value.lower() not in FLAGS:
            raise _expected(name, "true or false", value)
        return FLAGS[value.lower()]

    def number(self, name: str, low: int = 0, high: int = MAX_NUMBER) -> int | None:
        if (value := self.text(name)) is None:
            return None
        if not re.fullmatch(r"[0-9]{1,19}", value) or not low <= int(value) <= high:
            raise _expected(name, f"a whole number from {low} to {high}", value)
        return int(value)

    def page(self) -> tuple[int, int]:
        """The offset and the limit."""
        return self.number("offset") or 0, self.number("limit", 1, MAX_ITEMS) or 50


class Body:
    """A JSON object, within the limits of a record. No body at all is an empty object."""

    def __init__(self, request: HttpRequest) -> None:
        try:
            # Not request.body, whose limit a site that takes uploads may have lifted.
            data = request.read(MAX_BODY + 1)
            if len(data) > MAX_BODY:
                raise Refused(413, f"The body is larger than the limit of {MAX_BODY:,} bytes.")
            self.fields: Record = parse_record(data.decode("utf-8-sig"), "The body") if data else {}
        except UnreadablePostError:
            raise Refused(400, "The body was cut short.") from None
        except UnicodeDecodeError:
            raise Refused(422, "The body is not UTF-8.") from None
        except InvalidData as error:
            raise Refused(422, f"{error}.") from None

    def text(self, name: str, longest: int) -> str:
        value = self.fields.get(name)
        if value is not None and not (isinstance(value, str) and len(value) <= longest):
            raise _expected(name, f"text of at most {longest:,} characters", value)
        return (value or "").strip()

    def ids(self, name: str) -> list[int]:
        """In the order given, each once."""
        values: Any = [] if self.fields.get(name) is None else self.fields[name]
        if not (
            isinstance(values, list)
            and len(values) <= MAX_ITEMS
            and all(type(value) is int and 0 <= value <= MAX_NUMBER for value in values)
        ):
            raise _expected(name, f"a list of at most {MAX_ITEMS} ids", values)
        return list(dict.fromkeys(values))
