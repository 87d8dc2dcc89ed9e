"""What a database does by itself: views, triggers, rules, cascades, partitions and functions.

Tables are known by their bare names, so the tenants' schemas of one database share one catalogue,
in which a table does whatever any table of that name does.
"""

from typing import Any

from autocache_refs.schema.catalogue.graph import Catalogue
from autocache_refs.schema.tables import Table


def catalogue_of(connection: Any) -> Catalogue:
    """As this connection sees it. It may ask the cache or the database, so it is not for a hit."""
    found: Catalogue = connection.autocache_observer.lookout.current()
    return found


def why_uncacheable(connection: Any, table: str) -> str | None:
    """A clause that says why rows read from this `db_table` must not be stored, or None."""
    return catalogue_of(connection).why_uncacheable(table)


def derived_from(connection: Any, table: str) -> list[Table]:
    """The watched views and parent tables, at any depth, that show rows of this table.

    For whoever hears of every changed row, and so need not work out what triggers and cascades do.
    """
    return catalogue_of(connection).derived_from(table)
