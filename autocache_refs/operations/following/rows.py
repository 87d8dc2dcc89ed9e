"""Describing a decoded row as the ORM describes its writes, so that one rule names the stamps of both."""

from collections.abc import Callable, Sequence
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.conf import settings

from autocache_refs.internals.conditions import Values
from autocache_refs.internals.writes import OrmWrite
from autocache_refs.operations.following.messages import Relation, Row
from autocache_refs.schema.tables import Table
from autocache_refs.schema.values import underlying
from autocache_refs.writing.changes import by_row

# From a column's text to what a field gives the driver. A field of any other type costs its whole table.
_PARSERS: dict[str, Callable[[str], Any]] = {
    **{f"{size}{kind}Field": int for size in ("", "Big", "Small") for kind in ("Auto", "Integer")},
    **{f"Positive{size}IntegerField": int for size in ("", "Big", "Small")},
    **dict.fromkeys(("CharField", "SlugField", "TextField", "FileField", "FilePathField"), str),
    "UUIDField": UUID,
    "DecimalField": Decimal,
    "BooleanField": {"t": True, "f": False}.__getitem__,
    "DateField": date.fromisoformat,
    "TimeField": time.fromisoformat,
    "DateTimeField": datetime.fromisoformat,
}


class RowWrite(OrmWrite):
    """An insert if there is no old row, and a delete if there is no new one."""

    def __init__(
        self, table: Table, relation: Relation, old: Row | None, new: Row | None, connection: Any
    ) -> None:
        self.watched, self.relation, self.old, self.new = table, relation, old, new
        self.connection, self.inserts, self.deletes = connection, old is None, new is None

    def matched(self, columns: Sequence[str]) -> Values | None:
        if self.old is None:
            return []
        return [tuple(self._parsed(part, self.old[part.column]) for part in self.watched.key)]

    def assigned(self, column: str) -> list[Any] | None:
        if self.new is None:
            return []
        if column not in self.relation.columns:  # as a generated one is not
            return None
        # A row that changes in a companion joins a list as surely as one that changes in the link.
        companions = (each for each, link in self.watched.companions if link == column)
        if not (self._may_differ(column) or any(map(self._may_differ, companions))):
            return []
        text = self.new[column] if column in self.new else (self.old or {})[column]
        key = {part.column: part for part in self.watched.key}
        field = self.watched.links.get(column) or key.get(column)  # only these name a stamp
        return [text if field is None else self._parsed(field, text)]

    def _may_differ(self, column: str) -> bool:
        if self.old is None or self.new is None or column not in self.relation.columns:
            return True
        return column in self.new and (column not in self.old or self.old[column] != self.new[column])

    def _parsed(self, field: Any, text: bytes | None) -> Any:
        if text is None:
            return None
        value = _PARSERS[underlying(field).get_internal_type()](text.decode())
        if isinstance(value, datetime) and not (settings.USE_TZ and value.tzinfo):
            return value.replace(tzinfo=self.connection.timezone)  # the stream is in the connection's zone
        return value


def stamps_for(
    table: Table, relation: Relation, old: Row | None, new: Row | None, realm: str, connection: Any
) -> set[str] | None:
    """None stands for the whole table."""
    steps = [(old, new)]
    if old and new and any(old.get(part.column) != new.get(part.column) for part in table.key):
        steps = [(old, None), (None, old | new)]  # under another pk it is another row
        if not set(relation.columns) <= old.keys() | new.keys():
            return None
    found: set[str] = set()
    try:
        for before, after in steps:
            stamps = by_row(RowWrite(table, relation, before, after, connection), table, realm).stamps
            if stamps is None:
                return None
            found |= stamps
    except (LookupError, TypeError, ValueError, ArithmeticError):
        return None  # a value that was not sent, or is not the field's
    return found
