"""CSV as spreadsheets save it. Every value stays text."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from autocache_refs.references.errors import Unrecognised, at_line
from autocache_refs.references.formats.parsed import Parsed
from autocache_refs.references.formats.tables import MAX_TITLE_ROWS, NO_HEADER, Row, is_header, parse_rows

DELIMITERS = ",;\t|"

_NAME_AND_SIZE = re.compile(r"\s*[^,\r\n]+, ?[0-9.]+ ?(?:[\r\n]|$)")


def parse_table(text: str, origin: str, *, like_horde: bool = False) -> Parsed:
    """In Horde's table, spaces around a value are part of it, and the header may be missing."""
    lines = io.StringIO(text, newline="").readlines()
    if like_horde and lacks_header(text):
        rows = _rows(lines, 0, ",", origin, trim=True)
        return parse_rows(chain([(1, ["name", "parameters_bn"])], rows), origin, like_horde=True)
    start, delimiter = _find_header(lines, origin)
    padded = f"{delimiter} " in lines[start] or f" {delimiter}" in lines[start]
    rows = _rows(lines, start, delimiter, origin, trim=padded or not like_horde)
    return parse_rows(rows, origin, like_horde=like_horde)


def lacks_header(text: str) -> bool:
    """Whether this is a table of names and sizes alone, as Horde's once was."""
    return bool(_NAME_AND_SIZE.match(text)) and "parameters_bn" not in text


def _find_header(lines: list[str], origin: str) -> tuple[int, str]:
    """The index of the first line with a `name` column, and its delimiter."""
    filled = (index for index, line in enumerate(lines) if line.strip(f'{DELIMITERS}" \r\n'))
    alone = None
    for index in islice(filled, MAX_TITLE_ROWS + 1):
        widths = {each: _header_width(lines[index : index + MAX_TITLE_ROWS], each) for each in DELIMITERS}
        delimiter = max(widths, key=widths.__getitem__)
        if widths[delimiter] > 1:
            return index, delimiter
        if widths[delimiter] and alone is None:  # a header of one column, unless it is only a title
            alone = index, delimiter
    if alone is None:
        raise at_line(origin, 1, NO_HEADER, Unrecognised)
    return alone


def _header_width(lines: list[str], delimiter: str) -> int:
    with suppress(csv.Error):
        cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        if is_header(cells):
            return len(cells)
    return 0


def _rows(lines: list[str], start: int, delimiter: str, origin: str, trim: bool) -> Iterator[Row]:
    # Strict mode would also refuse a space after a closing quote. A quote left open swallows this mark.
    reader = csv.reader([*lines[start:], "\0"], delimiter=delimiter, skipinitialspace=trim)
    line = start + 1
    try:
        for cells in reader:
            if cells == ["\0"] and line > len(lines):
                return
            if cells and cells[-1].endswith("\0"):
                raise at_line(origin, line, "a quote is opened and never closed")
            if start + reader.line_num > line:
                _check_quotes(lines[line - 1 : start + reader.line_num], delimiter)
            cells = [cell.replace("\r\n", "\n").replace("\r", "\n") for cell in cells]
            yield line, [cell.strip() for cell in cells] if trim else cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            cause = (
                f"a cell passes the limit of {csv.field_size_limit():,} characters, or a quote is left open"
            )
            raise at_line(origin, line, cause) from None
        raise at_line(origin, line, f"invalid CSV ({error}); check the quotes in this row") from None


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """A stray quote would otherwise join every row up to the next quote into one."""
    next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
