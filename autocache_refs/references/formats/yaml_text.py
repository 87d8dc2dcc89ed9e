"""YAML that holds what JSON could.

Values are built from the parser's events and not by `safe_load`, which keeps the last of two equal keys,
recurses without limit, and lets a few aliases stand for billions of values.
"""

import re
from typing import Any

from autocache_refs.references.errors import InvalidData, Unrecognised, at_line, quoted
from autocache_refs.references.formats import decoding
from autocache_refs.references.formats.parsed import Parsed, Steps, collect, library
from autocache_refs.references.records import MAX_DEPTH, MAX_DIGITS, TOO_DEEP, TOO_MANY_DIGITS

# With its aliases written out, a file may be this many times as long, or else this many characters.
MAX_EXPANSION = 100
ALWAYS_ALLOWED = 1_000_000

NO_BREAK = ":\xa0"

_CORE = "tag:yaml.org,2002:"
# YAML 1.1 reads 010 as 8 and 12:30 as 750, which nobody who typed them meant.
_NOT_A_NUMBER = re.compile(r"[-+]?0[0-9_]+|.*:.*")
# As JSON writes them. YAML 1.1 wants a point too.
_EXPONENT = re.compile(r"[-+]?[0-9]+(\.[0-9]+[eE][-+]?|[eE][-+])[0-9]+")


def parse_yaml(text: str, origin: str) -> Parsed:
    """A mapping of records, a list of records that each have a `name`, or a document for each of those."""
    yaml = library("yaml", "PyYAML", "yaml", origin)
    try:
        reader = _Reader(yaml, text, origin)
        documents = reader.documents()
    except yaml.MarkedYAMLError as error:
        cause = " ".join(filter(None, [error.problem, error.context]))
        if text[error.problem_mark.index :].startswith("\t"):
            cause = "YAML is indented with spaces, not tabs"
        elif NO_BREAK in text:
            cause += (
                f"; line {decoding.line_at(text, text.index(NO_BREAK))} has a no-break space after a colon"
            )
        raise at_line(origin, error.problem_mark.line + 1, f"invalid YAML: {cause}") from None
    except yaml.reader.ReaderError as error:
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = decoding.line_at(text, found.start() if found else 0)
        raise at_line(origin, line, f"invalid YAML: {error.reason}") from None
    if not documents:
        raise at_line(origin, 1, "there is no YAML here", Unrecognised)
    root: Steps = (0,) if len(documents) == 1 else ()

    def line_of(steps: Steps) -> int:
        """Of the record, or of its field. What an alias brought is at the alias."""
        steps = (*root, *steps)
        return next(
            (reader.lines[steps[:n]] for n in range(len(steps), 0, -1) if steps[:n] in reader.lines), 1
        )

    return collect(documents[0] if root else documents, origin, line_of)


class _Reader:
    def __init__(self, yaml: Any, text: str, origin: str) -> None:
        self.yaml, self.origin = yaml, origin
        self.loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)(text)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.lines: dict[Steps, int] = {}
        self.size = 0
        self.limit = min(max(len(text) * MAX_EXPANSION, ALWAYS_ALLOWED), decoding.MAX_FILE_SIZE)

    def documents(self) -> list[Any]:
        found: list[Any] = []
        while self.loader.check_event():
            event = self.loader.get_event()
            if isinstance(event, self.yaml.NodeEvent):
                document = self._value(event, (len(found),))
                found += [] if document is None else [document]
        return found

    def _error(self, event: Any, cause: str, kind: type[InvalidData] = InvalidData) -> InvalidData:
        return at_line(self.origin, event.start_mark.line + 1, cause, kind)

    def _value(self, event: Any, steps: Steps) -> Any:
        if len(steps) > MAX_DEPTH + 3:  # a document, its records, and a value in the deepest of them
            raise self._error(event, TOO_DEEP)
        if len(steps) <= 3:
            self.lines.setdefault(steps, event.start_mark.line + 1)
        if isinstance(event, self.yaml.AliasEvent):
            return self._alias(event)
        before = self.size
        self.size += 4
        value: Any
        if isinstance(event, self.yaml.ScalarEvent):
            value = self._scalar(event)
        elif isinstance(event, self.yaml.MappingStartEvent):
            self._kind(event, event.tag, "map")
            value = self._mapping(steps)
        else:
            self._kind(event, event.tag, "seq")
            value = []
            while not isinstance(item := self.loader.get_event(), self.yaml.SequenceEndEvent):
                value.append(self._value(item, (*steps, len(value))))
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise self._error(event, f"the alias {quoted(event.anchor)} has no anchor, or is inside its own")
        value, size = self.anchors[event.anchor]
        self.size += size
        if self.size > self.limit:
            raise self._error(event, f"its aliases make the file longer than {self.limit:,} characters")
        return value

    def _kind(self, event: Any, tag: str | None, *allowed: str) -> str:
        kind = allowed[0] if tag in (None, "!") else str(tag).removeprefix(_CORE)
        if kind not in allowed:
            raise self._error(event, f"the tag {quoted(kind)} stands for a value that JSON cannot hold")
        return kind

    def _scalar(self, event: Any) -> Any:
        text, tag = event.value, event.tag
        self.size += len(text)
        if tag is None and event.implicit[0]:
            if _EXPONENT.fullmatch(text):
                return float(text)
            if not _NOT_A_NUMBER.fullmatch(text):
                tag = self.loader.resolve(self.yaml.ScalarNode, text, event.implicit)
        kind = self._kind(event, tag, "str", "timestamp", "merge", "value", "null", "bool", "int", "float")
        if kind not in ("null", "bool", "int", "float"):
            return text
        if len(text) > MAX_DIGITS + 1:
            raise self._error(event, TOO_MANY_DIGITS)
        try:
            return getattr(self.loader, f"construct_yaml_{kind}")(self.yaml.ScalarNode(tag, text))
        except (ValueError, LookupError):
            raise self._error(event, f"{quoted(text)} is not a valid {kind}") from None

    def _mapping(self, steps: Steps) -> dict[str, Any]:
        found: dict[str, Any] = {}
        own: dict[str, int] = {}
        while not isinstance(event := self.loader.get_event(), self.yaml.MappingEndEvent):
            key, line = self._key(event, steps), event.start_mark.line + 1
            if key == "<<" and getattr(event, "implicit", [False])[0]:
                merged = self._value(self.loader.get_event(), (*steps, key))
                for each in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(each, dict):
                        raise self._error(event, "<< takes a mapping, or a list of them")
                    found.update({name: value for name, value in each.items() if name not in found})
                continue
            if key in own:
                kind = "name" if len(steps) == 1 else "key"
                raise self._error(event, f"duplicate {kind} {quoted(key)}, first on line {own[key]}")
            own[key] = line
            if len(steps) < 3:
                self.lines[*steps, key] = line
            found[key] = self._value(self.loader.get_event(), (*steps, key))
        return found

    def _key(self, event: Any, steps: Steps) -> str:
        """As it is written: a record may be called 404, 1.10 or no."""
        if isinstance(event, self.yaml.ScalarEvent) and event.tag is None:
            event.tag = f"{_CORE}str"
        if not isinstance(key := self._value(event, (*steps, "?")), str):
            raise self._error(event, "a key must be text")
        return key
