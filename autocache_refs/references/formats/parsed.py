"""What the readers of files share."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from autocache_refs.references.errors import InvalidData, Unrecognised, at_line, quoted
from autocache_refs.references.kinds import Records
from autocache_refs.references.names import check_name
from autocache_refs.references.records import BadValue, encode

Steps = tuple[str | int, ...]  # from a document to a value in it


@dataclass
class Parsed:
    records: Records
    origin: str
    line_of: Callable[[str], int]

    def error(self, name: str, cause: object) -> InvalidData:
        return at_line(self.origin, self.line_of(name), f"record {quoted(name)}: {cause}")


def library(module: str, package: str, extra: str, origin: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        cause = f'reading it needs {package}: pip install "django-autocache-refs[{extra}]"'
        raise Unrecognised(f"{origin}: {cause}") from None


def collect(document: Any, origin: str, line_at: Callable[[Steps], int]) -> Parsed:
    """From an object of records, or a list of records that each have a `name`."""
    if not isinstance(document, dict | list):
        cause = f"expected an object of records or a list of them, not {quoted(document)}"
        raise at_line(origin, line_at(()), cause, Unrecognised)
    listed = isinstance(document, list)
    records: Records = {}

    def line_of(name: str) -> int:
        return line_at((list(records).index(name) if listed else name,))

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
            line = line_at((step, *error.path))
            raise at_line(origin, line, f"{label}: {error}", _fault_in(document)) from None
        except InvalidData as error:
            raise at_line(origin, line_at((step,)), error, _fault_in(document)) from None
        records[name] = record
    return Parsed(records, origin, line_of)


def _fault_in(document: dict[str, Any] | list[Any]) -> type[InvalidData]:
    """A file most of whose members are records has a mistake in it. Any other is about something else."""
    if isinstance(document, dict):
        likely = sum(isinstance(member, dict) for member in document.values())
    else:
        likely = sum(isinstance(member, dict) and "name" in member for member in document)
    return InvalidData if likely * 2 > len(document) else Unrecognised
