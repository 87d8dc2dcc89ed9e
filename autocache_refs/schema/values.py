"""Column values as text, in two strengths.

A *name* tells values apart, for keys: two values with one name select the same rows.
An *identity* lumps them together, for stamps: two values that select the same rows have one
identity, whatever the collation. Sharing a stamp by accident only costs a miss.
"""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from enum import Enum
from typing import Any
from urllib.parse import unquote
from uuid import UUID

from django.conf import settings
from django.db.models import Field, Model

from autocache_refs.internals.stock import is_stock
from autocache_refs.support.blocking import may_block
from autocache_refs.support.keys import escape

_PLAIN = (int, str, bytes, float, Decimal, UUID, date, datetime, time, timedelta)
_strip_ignorable = re.compile(r"[^a-z0-9]").sub
_is_text_type = re.compile(r"(n?(var)?char(acter)?|(ci|tiny|medium|long)?text)\b", re.IGNORECASE).match
_UNROUNDED = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN)


class Unnameable(Exception):
    """A value the cache does not understand. The ORM gets it, and answers or raises."""


def underlying(field: Any) -> Any:
    while field.remote_field is not None:
        field = field.target_field
    return field


def is_builtin(thing: Any) -> bool:
    return str(thing.__module__).startswith("django.")


def is_decided_by_value(field: Any) -> bool:
    """Whether the rows that a lookup on this field selects depend on nothing but the prepared value."""
    lookups = {name: field.get_lookup(name) for name in ("exact", "in")}
    return all(
        lookup is not None and is_builtin(lookup) and lookup.lookup_name == name
        for name, lookup in lookups.items()
    ) and all(is_stock(each, "get_db_prep_value", "get_col") for each in (field, underlying(field)))


def _text(value: Any) -> str | None:
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, str):
        return escape(str.__str__(value))
    if isinstance(value, datetime) and value.tzinfo is not None:
        value = value.astimezone(UTC)
    if isinstance(value, date | time):
        return escape(value.isoformat())
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < 1000:
        digits = format(value, "f")
        return escape(digits.rstrip("0").rstrip(".") if "." in digits else digits) if value else "0"
    if isinstance(value, bytes | memoryview):
        return escape(value.hex())
    if isinstance(value, UUID | timedelta):
        return escape(str(value))
    return escape(repr(value + 0.0)) if isinstance(value, float) else None


def plain_value(field: Any, value: Any) -> Any:
    """What a foreign key compares when it is given an instance."""
    if field.is_relation and isinstance(value, field.related_model._meta.concrete_model):
        return getattr(value, field.target_field.attname)
    return value


def name_of(fields: Sequence[Any], values: Sequence[Any]) -> str:
    parts = []
    for field, value in zip(fields, values, strict=True):
        if isinstance(value, Model) or hasattr(value, "resolve_expression"):
            raise Unnameable
        try:
            text = _text(field.get_prep_value(value))
        except Exception:
            text = None
        if text is None:
            raise Unnameable
        parts.append(text)
    return ",".join(parts)


def lookup_name_of(fields: Sequence[Any], values: Sequence[Any]) -> str:
    """For values that a caller gave. A site's own field may see more in an object than a column's value."""
    for field, value in zip(fields, values, strict=True):
        if not is_builtin(type(underlying(field))):
            may_block()
            if type(value) not in _PLAIN and not isinstance(value, Enum):
                raise Unnameable
    return name_of(fields, values)


def values_named(fields: Sequence[Any], name: str) -> tuple[Any, ...]:
    """The reverse of `name_of`. Raises ValueError or ValidationError."""
    parts = name.split(",") if len(fields) > 1 else [name]
    if len(parts) != len(fields):
        raise ValueError(f"expected {len(fields)} values with commas between them")
    return tuple(field.to_python(unquote(part)) for field, part in zip(fields, parts, strict=True))


def prepared(field: Any, value: Any, connection: Any) -> Any:
    """A value as a lookup gives it to the driver."""
    return field.get_db_prep_value(field.get_prep_value(value), connection, prepared=True)


def identity_of(fields: Sequence[Any], values: Sequence[Any], connection: Any) -> str | None:
    """From Python values. None if there is no telling which other values the database finds equal."""
    pairs = zip(fields, values, strict=True)
    return identity_of_prepared(
        fields, [prepared(field, value, connection) for field, value in pairs], connection
    )


def identity_of_prepared(fields: Sequence[Any], values: Sequence[Any], connection: Any) -> str | None:
    """From values as the driver gets them."""
    parts = []
    for field, value in zip(fields, values, strict=True):
        try:
            plain = isinstance(value, int) and not _is_decimal(field)
            part = str(int(value)) if plain else _fold(field, value, connection)
        except ArithmeticError:  # such as a time that is past the year 9999 in UTC
            return None
        if part is None:
            return None
        parts.append(part)
    return ",".join(parts)


def _is_decimal(field: Any) -> bool:
    return hasattr(underlying(field), "decimal_places")


def _fold(field: Any, value: Any, connection: Any) -> str | None:
    field = underlying(field)
    lookup = field.get_lookup("exact")
    if value is None or not is_builtin(lookup) or lookup.lookup_name != "exact":
        return None
    if _is_decimal(field):
        value = Decimal(value)
        return _text(value) if _is_stored_exactly(value, field, connection) else None
    if isinstance(value, str | datetime | time) and _is_reinterpreted(field, value, connection):
        return None
    if not isinstance(value, str):
        return _text(value)
    if field.get_internal_type() in ("CharField", "SlugField"):
        value = value[: field.max_length]
    if _compares_bytes(field, connection):
        return escape(value.casefold().rstrip())  # folded in case a migration set a collation by hand
    return escape(_strip_ignorable("", value.lower())) if value.isascii() else None


def _is_stored_exactly(value: Decimal, field: Any, connection: Any) -> bool:
    """The database rounds what has too many places, and SQLite what has more digits than a float."""
    if not value.is_finite():
        return False
    _, digits, exponent = value.normalize(_UNROUNDED).as_tuple()
    return -int(exponent) <= (field.decimal_places or 0) and (
        len(digits) <= 15 or connection.vendor != "sqlite"
    )


def _is_reinterpreted(field: Any, value: str | datetime | time, connection: Any) -> bool:
    """Whether the server reads it by rules that are not known here: a column type's, or its time zone's."""
    if type(field).db_type is not Field.db_type and not _is_text_type(field.db_type(connection) or ""):
        return True
    if isinstance(value, datetime):
        return value.tzinfo is None or not settings.USE_TZ
    return isinstance(value, time) and value.tzinfo is not None


def _compares_bytes(field: Any, connection: Any) -> bool:
    return (
        connection.vendor in ("postgresql", "sqlite")
        and not getattr(field, "db_collation", None)
        and field.db_type(connection) != "citext"
    )
