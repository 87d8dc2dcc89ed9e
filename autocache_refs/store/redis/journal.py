"""Reading the journal: a capped stream of the stamps that writers have dropped."""

import os
from typing import Any, NamedTuple

from autocache_refs.store.redis.scripts import OPEN_JOURNAL
from autocache_refs.store.redis.wire import Command


class Position(NamedTuple):
    incarnation: bytes
    record: list[Any]  # [id, [holder, stamps]]; the holder tells records with one id apart


def question(key: str, position: Any) -> Command:
    if position is None:
        return (OPEN_JOURNAL, 1, key, os.urandom(8).hex())
    return (b"XRANGE", key, position.record[0], b"+")


def answer(position: Any, records: Any, incarnation: bytes) -> tuple[Position | None, set[str] | None]:
    """The new position, and the stamps dropped since the old one, or None if that cannot be known."""
    if not isinstance(records, list) or not records:
        return None, None
    if position is None or position.incarnation != incarnation or position.record != records[0]:
        return Position(incarnation, records[-1]), None
    if len(records) == 1:
        return position, set()
    dropped = b" ".join(fields[1] for _, fields in records[1:])
    return Position(incarnation, records[-1]), set(dropped.decode(errors="replace").split())
