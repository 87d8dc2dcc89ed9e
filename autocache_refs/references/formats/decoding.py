"""From a file to its text."""

import codecs
import re
from pathlib import Path

from autocache_refs.references.errors import InvalidData, SourceError, at_line

MAX_FILE_SIZE = 256 * 1024 * 1024

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED = {re.compile(rb"(?:[^\0]\0){2}"): "utf-16-le", re.compile(rb"(?:\0[^\0]){2}"): "utf-16-be"}
_NOT_TEXT = {
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): "a spreadsheet or an archive; save it as .xlsx, CSV or JSON",
    (b"\x1f\x8b",): "compressed; unpack it first",
}


def too_large(origin: str) -> InvalidData:
    return InvalidData(f"{origin}: larger than the limit of {MAX_FILE_SIZE >> 20} MiB")


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_SIZE:
            raise too_large(str(path))
        return path.read_bytes()
    except OSError as error:
        raise SourceError(f"{path}: {error.strerror}") from error


def line_at(text: str, offset: int) -> int:
    return (text.count("\n", 0, offset) or text.count("\r", 0, offset)) + 1


def decode(data: bytes, origin: str, code_page: str | None = None) -> str:
    """Unicode is recognised. Code pages cannot be told apart, so one is used only if it was named."""
    for starts, kind in _NOT_TEXT.items():
        if data.startswith(starts):
            raise InvalidData(f"{origin}: the file is {kind}")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    marked = marked or next((name for start, name in _UNMARKED.items() if start.match(data)), None)
    *likely, last = [marked] if marked else ["utf-8", *([code_page] if code_page else [])]
    text = next((found for name in likely if (found := _attempt(data, name)) is not None), None)
    if text is None:
        try:
            text = data.decode(last)
        except UnicodeDecodeError as error:
            before = data[: error.start].decode(last, "replace")
            cause = f"the byte 0x{data[error.start]:02X} is not valid {last.upper()}"
            if not marked:
                cause += "; save the file as UTF-8, or name its code page, as in --encoding cp1252"
            raise at_line(origin, line_at(before, len(before)), cause) from None
    if "\0" in text:
        raise at_line(origin, line_at(text, text.index("\0")), "the file holds a NUL character")
    # Old Windows tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def unfenced(text: str) -> str:
    """Without the fence of a block that was copied from Markdown. Lines keep their numbers."""
    if (opening := re.match(r"\s*```\w*", text)) and (inner := text[opening.end() :].rstrip()).endswith(
        "```"
    ):
        return opening[0].rpartition("```")[0] + inner.removesuffix("```")
    return text


def _attempt(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None
