"""From a file's bytes to the forms of a category's records."""

from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

from autocache_refs.references.conf import options
from autocache_refs.references.errors import InvalidData
from autocache_refs.references.formats.csv_text import parse_table
from autocache_refs.references.formats.decoding import decode
from autocache_refs.references.formats.json_text import parse_records
from autocache_refs.references.formats.parsed import Parsed
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.kinds import Record, Records
from autocache_refs.references.names import check_name
from autocache_refs.references.records import encode


class Contents(NamedTuple):
    records: Records
    legacy: Records | None = None  # None when the source says nothing of legacy forms


class Document(NamedTuple):
    """A file or a response that has not been read yet."""

    data: bytes
    origin: str
    is_table: bool = False
    code_page: str | None = None

    def parse(self, *, like_horde: bool = False) -> Parsed:
        text = decode(self.data, self.origin, self.code_page or options().ENCODING)
        if self.is_table:
            return parse_table(text, self.origin, like_horde=like_horde)
        return parse_records(text, self.origin)

    def convert(self, category: str) -> Contents:
        """Both forms, from a legacy file."""
        parsed = self.parse(like_horde=category == horde.TEXT)
        inputs = legacy = parsed.records
        if category == horde.TEXT and self.is_table:
            inputs, legacy = _each(parsed, parsed.records, horde.text_entry), {}
            for name, entry in inputs.items():
                try:
                    legacy.update((check_name(key), form) for key, form in horde.text_legacy(entry))
                except InvalidData as error:
                    raise parsed.error(name, error) from None
        elif category == horde.TEXT:
            inputs = {key: form for key, form in legacy.items() if not key.startswith(horde.ENGINE_PREFIXES)}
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
