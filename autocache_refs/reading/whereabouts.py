"""The parents that this process last saw rows under, since a write does not say where a row came from.

These are hints for write-through. A wrong or missing one changes which list is refilled, never an answer.
"""

from typing import Any

from autocache_refs.support.recent import Recent
from autocache_refs.support.resets import on_reset

MAX_ROWS = 20_000
# A key can be assigned to several times before it is saved.
MAX_PARENTS = 3

_parents: Recent[tuple[Any, ...]] = Recent(MAX_ROWS)
on_reset(_parents.clear)


def _key(link: Any, identity: str | None) -> tuple[Any, ...]:
    return link.model._meta.db_table, link.column, identity


def remember(link: Any, identity: str | None, parent: Any) -> None:
    key = _key(link, identity)
    known = _parents.get(key) or ()
    if identity is not None and parent not in known:
        _parents.put(key, (*known, parent)[-MAX_PARENTS:])


def recall(link: Any, identity: str | None) -> tuple[Any, ...]:
    """And forget, since the row has just been written."""
    key = _key(link, identity)
    if known := _parents.get(key) or ():
        _parents.put(key, ())
    return known
