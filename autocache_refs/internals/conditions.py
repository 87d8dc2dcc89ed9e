"""The values that a WHERE clause pins columns to."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from django.db.models import Field
from django.db.models.expressions import Col, ColPairs
from django.db.models.sql.where import AND, WhereNode

Values = list[tuple[Any, ...]]

MAX_VALUES = 1000


class Pinned(NamedTuple):
    """In every row that matches, these fields have one of these values, which are as the driver gets them."""

    alias: str
    fields: tuple[Any, ...]
    values: Values


def is_expression(value: Any) -> bool:
    return hasattr(value, "resolve_expression") or hasattr(value, "as_sql")


def conjuncts(node: Any) -> Iterator[Any]:
    """The conditions that are ANDed at the top."""
    if (
        isinstance(node, WhereNode)
        and not node.negated
        and (node.connector == AND or len(node.children) == 1)
    ):
        for child in node.children:
            yield from conjuncts(child)
    else:
        yield node


def pinned_by(node: Any, connection: Any) -> Pinned | None:
    if getattr(node, "lookup_name", None) not in ("exact", "in"):
        return None
    if not type(node).__module__.startswith("django.") or is_expression(node.rhs):
        return None
    several = isinstance(node.lhs, ColPairs)
    cols = node.lhs.get_cols() if several else [node.lhs]
    given = node.rhs if node.lookup_name == "in" else [node.rhs]
    if any(type(col) is not Col for col in cols) or not hasattr(given, "__len__") or len(given) > MAX_VALUES:
        return None
    if several and not all(isinstance(value, tuple | list) for value in given):
        return None  # instances, which the lookup takes apart only when it is compiled
    rows = [tuple(value) if several else (value,) for value in given]
    if any(is_expression(value) for row in rows for value in row):
        return None
    # Only lookups on a single column have prepared their values already.
    # A reverse relation prepares nothing itself.
    fields = [col.output_field if isinstance(col.output_field, Field) else col.target for col in cols]
    prepare = [field.get_db_prep_value for field in fields]
    values = [
        tuple(to_db(value, connection, not several) for to_db, value in zip(prepare, row, strict=True))
        for row in rows
    ]
    return Pinned(cols[0].alias, tuple(col.target for col in cols), values)
