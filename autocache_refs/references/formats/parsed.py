"""What a reader of files returns."""

from collections.abc import Callable
from dataclasses import dataclass

from autocache_refs.references.errors import InvalidData, at_line, quoted
from autocache_refs.references.kinds import Records


@dataclass
class Parsed:
    records: Records
    origin: str
    line_of: Callable[[str], int]

    def error(self, name: str, cause: object) -> InvalidData:
        return at_line(self.origin, self.line_of(name), f"record {quoted(name)}: {cause}")
