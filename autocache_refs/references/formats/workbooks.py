"""Excel workbooks. A sheet gives the records that it would give as CSV, so every value is text."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from io import BytesIO
from itertools import repeat
from typing import Any

from autocache_refs.references.errors import InvalidData, Unrecognised, at_line, quoted
from autocache_refs.references.formats import decoding
from autocache_refs.references.formats.parsed import Parsed, library
from autocache_refs.references.formats.tables import MAX_TITLE_ROWS, NO_HEADER, Row, is_header, parse_rows

MAX_ROWS = 1_048_576  # Excel's own limit
# Charged against the limit on size for each cell, because a sheet need not list its empty ones.
CELL_COST = 8

_ATTACHMENTS = ("xl/media/", "xl/embeddings/", "xl/vbaProject")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_DOCTYPES = ["<!DOCTYPE".encode(encoding) for encoding in ("ascii", "utf-16-le", "utf-16-be")]


def parse_workbook(data: bytes, origin: str, category: str, *, like_horde: bool = False) -> Parsed:
    """The one visible sheet that has a header, or of several the one named after the category."""
    openpyxl = library("openpyxl", "openpyxl", "xlsx", origin)
    try:
        unpacked, has_formulas = _unpack(data, origin)
        book = openpyxl.load_workbook(BytesIO(unpacked), read_only=True, data_only=True, keep_links=False)
        # openpyxl gives a cell's result or its formula, and only both tell a missing result from a blank.
        formulas = openpyxl.load_workbook(BytesIO(unpacked), read_only=True) if has_formulas else None
        sheet, header = _choose(book, origin, category)
        origin = f"{origin}, sheet {quoted(sheet.title)}"
        rows = _rows(sheet, formulas[sheet.title] if formulas else None, header, origin)
        return parse_rows(rows, origin, like_horde=like_horde)
    except InvalidData:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise InvalidData(f"{origin}: the workbook is damaged ({quoted(str(error))})") from error


def _unpack(data: bytes, origin: str) -> tuple[bytes, bool]:
    """The archive without compression, and whether it has formulas.

    A part can be larger than the archive says, and openpyxl would inflate it whole.
    """
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidData(
            f"{origin}: the workbook is an old .xls or has a password; save it as a plain .xlsx"
        )
    if not zipfile.is_zipfile(BytesIO(data)):
        raise InvalidData(f"{origin}: the file is not an .xlsx workbook, or was cut short")
    unpacked, has_formulas = BytesIO(), False
    with zipfile.ZipFile(BytesIO(data)) as archive, zipfile.ZipFile(unpacked, "w") as plain:
        parts = {part.filename: part for part in archive.infolist()}
        if sum(part.file_size for part in parts.values()) > decoding.MAX_FILE_SIZE:
            raise decoding.too_large(f"{origin}, once decompressed")
        for name, part in parts.items():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InvalidData(f"{origin}: the workbook is compressed in a way that Excel does not use")
            with archive.open(part) as file:
                content = b"" if name.startswith(_ATTACHMENTS) else file.read(part.file_size)
            # Entities are one more way for a small part to grow.
            if any(doctype in content for doctype in _DOCTYPES):
                raise InvalidData(f"{origin}: the workbook holds a DOCTYPE, which Excel never writes")
            has_formulas = has_formulas or bool(_FORMULA.search(content))
            plain.writestr(name, content)
    return unpacked.getvalue(), has_formulas


def _choose(book: Any, origin: str, category: str) -> tuple[Any, int]:
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = [(sheet, header) for sheet in visible if (header := _find_header(sheet, origin))]
    if not tables:
        raise Unrecognised(f"{origin}: {NO_HEADER} in any visible sheet")
    named = [table for table in tables if table[0].title.strip().casefold() == category.casefold()]
    if len(named or tables) > 1:
        titles = " and ".join(quoted(sheet.title) for sheet, _ in tables)
        raise InvalidData(
            f"{origin}: the sheets {titles} hold records; call one {category!r}, or hide the rest"
        )
    return (named or tables)[0]


def _cells(sheet: Any, origin: str) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly, and rows would be lost
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if line > MAX_ROWS:
            raise InvalidData(f"{origin}: a sheet has more than {MAX_ROWS:,} rows")
        yield line, cells


def _find_header(sheet: Any, origin: str) -> int | None:
    alone, titles, size = None, 0, 0
    for line, cells in _cells(sheet, origin):
        if (size := size + CELL_COST * len(cells)) > decoding.MAX_FILE_SIZE:
            raise decoding.too_large(f"{origin}, with its cells written out")
        filled = [text for cell in cells if (text := _text(cell))]
        if is_header(filled):
            if len(filled) > 1:
                return line
            alone = alone or line  # a header of one column, unless it is only a title
        if (titles := titles + bool(filled)) > MAX_TITLE_ROWS:
            break
    return alone


def _rows(sheet: Any, formulas: Any, header: int, origin: str) -> Iterator[Row]:
    size = titles = 0
    written = (cells for _, cells in _cells(formulas, origin)) if formulas else repeat(())
    for (line, cells), sources in zip(_cells(sheet, origin), written, strict=False):
        if line < header:
            continue
        for cell in cells:
            if cell.data_type == "e":
                raise at_line(
                    origin, line, f"the cell {cell.coordinate} holds the error {quoted(cell.value)}"
                )
        for cell, source in zip(cells, sources, strict=False):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                cause = f"the formula in {source.coordinate} has no result; open the workbook and save it"
                raise at_line(origin, line, cause)
        texts = [_text(cell) for cell in cells]
        # One shared string can fill every cell, and each record repeats the titles.
        length = sum(map(len, texts)) + CELL_COST * len(texts)
        size += length + (titles if any(texts) else 0)
        titles = titles or length
        if size > decoding.MAX_FILE_SIZE:
            raise decoding.too_large(f"{origin}, with its cells written out")
        yield line, texts


def _text(cell: Any) -> str:
    """The cell's value, whatever its format shows, except that 007 keeps its zeros."""
    match value := cell.value:
        case None:
            return ""
        case str():
            # Excel writes a control character, such as the CR of a pasted line, as _x000D_.
            return re.sub(r"(?:\r|_x000D_)\n?", "\n", value).strip()
        case bool():
            return "TRUE" if value else "FALSE"
        case int() | float():
            # Excel keeps 15 digits. Any more are the noise of binary fractions.
            text = str(value) if isinstance(value, int) else f"{Decimal(f'{value:.15g}'):f}"
            padded = re.fullmatch("0{2,30}", cell.number_format or "")
            return text.zfill(len(padded[0])) if padded and text.isdecimal() else text
        case datetime.datetime() if value.time() == datetime.time() and "h" not in cell.number_format.lower():
            return value.date().isoformat()
        case datetime.timedelta():
            minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
            return f"{'-' if value.days < 0 else ''}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)
