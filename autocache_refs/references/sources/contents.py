"""From a file's bytes to the forms of a category's records."""

from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

from autocache_refs.references.conf import options
from autocache_refs.references.errors import InvalidData
from autocache_refs.references.formats.csv_text import parse_table
from autocache_refs.references.formats.decoding import decode, unfenced
from autocache_refs.references.formats.json_text import parse_lines, parse_records
from autocache_refs.references.formats.parsed import Parsed
from autocache_refs.references.formats.workbooks import parse_workbook
from autocache_refs.references.formats.yaml_text import parse_yaml
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.horde.groups import ENGINE_PREFIXES
from autocache_refs.references.kinds import Record, Records
from autocache_refs.references.names import check_name
from autocache_refs.references.records import encode

CSV, WORKBOOKS = (".csv", ".tsv"), (".xlsx", ".xlsm")
READERS = {
    ".json": parse_records,
    ".jsonl": parse_lines,
    ".ndjson": parse_lines,
    ".yaml": parse_yaml,
    ".yml": parse_yaml,
}
SUFFIXES = (*READERS, *CSV, *WORKBOOKS)

# The legacy forms of a category whose primary says that it has none. An empty file is not taken at its word.
NO_FORMS: Records = {}


class Contents(NamedTuple):
    records: Records
    legacy: Records | None = None  # None when the source says nothing of legacy forms


class Document(NamedTuple):
    """A file or a response that has not been read yet."""

    data: bytes
    origin: str
    suffix: str = ".json"  # what is not in SUFFIXES is read as JSON too
    code_page: str | None = None

    @property
    def is_table(self) -> bool:
        return self.suffix in CSV + WORKBOOKS

    def text(self) -> str:
        return decode(self.data, self.origin, self.code_page or options().ENCODING)

    def parse(self, category: str = "", *, like_horde: bool = False) -> Parsed:
        if self.suffix in WORKBOOKS:
            return parse_workbook(self.data, self.origin, category, like_horde=like_horde)
        if self.suffix in CSV:
            return parse_table(self.text(), self.origin, like_horde=like_horde)
        return READERS.get(self.suffix, parse_records)(unfenced(self.text()), self.origin)

    def convert(self, category: str) -> Contents:
        """Both forms, from a legacy file."""
        parsed = self.parse(category, like_horde=category == horde.TEXT)
        inputs = legacy = parsed.records
        if category == horde.TEXT and self.is_table:
            inputs, legacy = _each(parsed, parsed.records, horde.text_entry), {}
            for name, entry in inputs.items():
                try:
                    legacy.update((check_name(key), form) for key, form in horde.text_legacy(entry))
                except InvalidData as error:
                    raise parsed.error(name, error) from None
        elif category == horde.TEXT:
            inputs = {key: form for key, form in legacy.items() if not key.startswith(ENGINE_PREFIXES)}
        # A converter that edits its argument must not alter the legacy form.
        own = options().CONVERTERS.get(category)
        convert = (lambda form: own(deepcopy(form))) if own else horde.converter(category)
        return Contents(_each(parsed, inputs, convert), legacy)


def _each(parsed: Parsed, inputs: Records, convert: Callable[[Record], Record]) -> Records:
    converted = {}
    for name, record in inputs.items():
        try:
            converted[name] = convert(record)
            encode(converted[name])
        except InvalidData as error:
            raise parsed.error(name, error) from None
        except Exception as error:  # from a site's own converter
            raise parsed.error(name, f"its converter raised {error!r}") from error
    return converted
