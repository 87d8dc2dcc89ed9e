"""An entry, and the bytes it is stored as."""

import copyreg
import io
import pickle
import zlib
from dataclasses import dataclass
from typing import Any

FORMAT = 1
CHECKSUM_SIZE = 4
_PROTOCOL = 5

Row = tuple[Any, ...]


@dataclass(slots=True, eq=False)
class Entry:
    """Rows as the database returned them. Valid while each stamp still has its token."""

    rows: list[Row]
    fingerprint: str = ""  # of the database, the query and its columns
    name: str = ""  # what was asked for, so that colliding keys cannot swap answers
    stamps: tuple[str, ...] = ()
    tokens: tuple[bytes, ...] = ()
    filled_at: float = 0.0
    expires_at: float = 0.0
    size: int = 0  # as stored
    decoded: Any = None  # kept by the reader between hits, never stored
    immutable: bool | None = None  # whether its rows can be handed out as they are, once that is known


def _view(data: bytes) -> memoryview:
    return memoryview(data)


class _Pickler(pickle.Pickler):
    # psycopg2 returns binary columns as memoryviews.
    dispatch_table = {**copyreg.dispatch_table, memoryview: lambda view: (_view, (bytes(view),))}


def dumps(value: Any) -> bytes:
    try:
        return pickle.dumps(value, _PROTOCOL)
    except TypeError:
        buffer = io.BytesIO()
        _Pickler(buffer, _PROTOCOL).dump(value)
        return buffer.getvalue()


def encode(entry: Entry) -> bytes | None:
    """A pickle of plain values followed by its CRC-32, or None if a driver's value cannot be pickled."""
    header = (FORMAT, entry.fingerprint, entry.name, entry.filled_at, entry.expires_at)
    try:
        body = dumps((*header, entry.stamps, entry.tokens, entry.rows))
    except Exception:
        return None
    entry.size = len(body) + CHECKSUM_SIZE
    return body + zlib.crc32(body).to_bytes(CHECKSUM_SIZE)


def checksum(data: bytes | None) -> bytes:
    """Tells one stored entry from the next under its key. Empty where there is none."""
    return data[-CHECKSUM_SIZE:] if data else b""


def decode(data: bytes | None) -> Entry | None:
    """The entry, or None for anything damaged or of another format."""
    if not data or zlib.crc32(memoryview(data)[:-CHECKSUM_SIZE]).to_bytes(CHECKSUM_SIZE) != checksum(data):
        return None
    try:
        version, fingerprint, name, filled_at, expires_at, stamps, tokens, rows = pickle.loads(data)
    except Exception:
        return None
    if version != FORMAT:
        return None
    return Entry(rows, fingerprint, name, stamps, tokens, filled_at, expires_at, len(data))
