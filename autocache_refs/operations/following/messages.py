"""The messages of pgoutput, in version 1 of its protocol. Each begins with a letter for its kind."""

import struct
from typing import NamedTuple

BEGIN, COMMIT, RELATION, INSERT, UPDATE, DELETE, TRUNCATE, MESSAGE = b"BCRIUDTM"

# A column's text or None, by its name. A large value that an update left alone is not sent, nor is it here.
Row = dict[str, bytes | None]

_number = struct.Struct("!I").unpack_from
_NEW, _WHOLE_OLD_ROW, _NULL, _UNCHANGED = b"NOnu"


class Relation(NamedTuple):
    oid: int
    name: str
    columns: tuple[str, ...]
    identity: frozenset[str]  # the columns whose old values are sent


def xid_of(begin: bytes) -> int:
    return int(_number(begin, 17)[0])


def oid_of(change: bytes) -> int:
    return int(_number(change, 1)[0])


def truncated(message: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"!{_number(message, 1)[0]}I", message, 6)


def content_of(message: bytes) -> bytes:
    return message[message.index(0, 10) + 5 :]


def _string(data: bytes, at: int) -> tuple[str, int]:
    end = data.index(0, at)
    return data[at:end].decode(errors="replace"), end + 1


def relation_of(message: bytes) -> Relation:
    _, at = _string(message, 5)  # the schema: tenants share their stamps
    name, at = _string(message, at)
    count, at = int.from_bytes(message[at + 1 : at + 3]), at + 3
    columns, identity = [], set()
    for _ in range(count):
        column, end = _string(message, at + 1)
        columns.append(column)
        if message[at] & 1:
            identity.add(column)
        at = end + 8
    return Relation(oid_of(message), name, tuple(columns), frozenset(identity))


def rows_of(change: bytes, relation: Relation) -> tuple[Row | None, Row | None]:
    """What is known of the row before and after an insert, update or delete. None where there is no row."""
    marker = change[5]
    first, at = _row(change, 6, relation)
    if change[0] == INSERT:
        return None, first
    # With no old row, the identity is as it was.
    old = first if marker == _WHOLE_OLD_ROW else {k: v for k, v in first.items() if k in relation.identity}
    if change[0] == DELETE:
        return old, None
    return old, first if marker == _NEW else _row(change, at + 1, relation)[0]


def _row(data: bytes, at: int, relation: Relation) -> tuple[Row, int]:
    row: Row = {}
    at += 2
    for column in relation.columns:
        kind, at = data[at], at + 1
        if kind == _NULL:
            row[column] = None
        elif kind != _UNCHANGED:
            start = at + 4
            at = start + _number(data, at)[0]
            row[column] = data[start:at]
    return row, at
