"""From the rows of a table to records, for CSV and workbooks alike. Every value stays text."""

import math
from collections.abc import Iterator
from contextlib import suppress

from autocache_refs.references.errors import InvalidData, at_line, quoted
from autocache_refs.references.formats.parsed import Parsed
from autocache_refs.references.kinds import Record, Records
from autocache_refs.references.names import check_name
from autocache_refs.references.records import encode

Row = tuple[int, list[str]]  # the line it starts on, and its cells

MAX_TITLE_ROWS = 20
NO_HEADER = 'found no header row with a "name" column'


def is_header(cells: list[str]) -> bool:
    return any(cell.strip().lower() == "name" for cell in cells)


def parse_rows(rows: Iterator[Row], origin: str, *, like_horde: bool = False) -> Parsed:
    """The first row is the header. In Horde's table the last of two rows with one name wins."""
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
