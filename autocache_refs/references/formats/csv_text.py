"""CSV as spreadsheets save it. Every value stays text."""

import csv
import io
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from autocache_refs.references.errors import InvalidData, at_line, quoted
from autocache_refs.references.formats.parsed import Parsed
from autocache_refs.references.kinds import Record, Records
from autocache_refs.references.names import check_name
from autocache_refs.references.records import encode

DELIMITERS = ",;\t|"
MAX_TITLE_ROWS = 20


def parse_table(text: str, origin: str, *, like_horde: bool = False) -> Parsed:
    """In Horde's table the last of two rows with one name wins, and spaces around a value are part of it."""
    lines = io.StringIO(text, newline="").readlines()
    start, delimiter = _find_header(lines, origin)
    padded = f"{delimiter} " in lines[start] or f" {delimiter}" in lines[start]
    rows = _rows(lines, start, delimiter, origin, trim=padded or not like_horde)
    line, header = next(rows)
    columns = ["name" if title.lower() == "name" else title for title in map(str.strip, header)]
    seen: set[str] = set()
    for title in filter(None, columns):
        if title in seen:
            raise at_line(origin, line, f"two columns are called {quoted(title)}")
        seen.add(title)
    records: Records = {}
    found_on: dict[str, int] = {}
    for line, cells in rows:
        # Joined files repeat their header, and a table copied from Markdown ends with a fence.
        if "".join(cells).strip() in ("", "```") or (cells == header and len(seen) > 1):
            continue
        try:
            record = _record(columns, cells)
            name = check_name(record["name"])
            if name in records and not like_horde:
                raise InvalidData(f"duplicate name {quoted(name)}, first on line {found_on[name]}")
        except InvalidData as error:
            raise at_line(origin, line, error) from None
        records[name], found_on[name] = record, line
    if _ends_with_total(list(records.values())):
        raise at_line(origin, found_on[name], f"the row {quoted(name)} adds up the others; remove it")
    return Parsed(records, origin, found_on.__getitem__)


def _ends_with_total(rows: list[Record]) -> bool:
    """A record may well be called "Total", so the name alone does not decide."""
    if len(rows) < 3 or rows[-1]["name"].lower().rstrip(":") not in ("total", "grand total", "sum"):
        return False
    for column, cell in rows[-1].items():
        with suppress(ValueError):
            if math.isclose(float(cell), sum(float(row[column] or 0) for row in rows[:-1])):
                return True
    return False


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
        raise at_line(origin, 1, 'found no header row with a "name" column')
    return alone


def _header_width(lines: list[str], delimiter: str) -> int:
    with suppress(csv.Error):
        cells = [
            cell.strip().lower()
            for cell in next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        ]
        if "name" in cells:
            return len(cells)
    return 0


def _rows(
    lines: list[str], start: int, delimiter: str, origin: str, trim: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line it starts on."""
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


def _record(columns: list[str], cells: list[str]) -> Record:
    record = dict.fromkeys(filter(None, columns), "")
    for index, cell in enumerate(cells):
        if index < len(columns) and columns[index]:
            record[columns[index]] = cell
        elif cell.strip():
            raise InvalidData(f"column {index + 1} holds {quoted(cell)} but has no title in the header")
    record["name"] = record["name"].strip()
    encode(record)
    return record
