"""The names of a table's stamps."""

import re
from functools import lru_cache

from autocache_refs.support.keys import digest, escape

# No such table exists. Every function, fragment and page depends on its write stamp, whatever else it read.
OUTPUT_TABLE = "autocache_refs.output"

# The tables whose primary keys are credentials, which their row stamps must not show.
secret_tables: set[str] = set()


class TableStamps:
    def __init__(self, realm: str, table: str) -> None:
        self.table = table
        self.prefix = prefix = f"{realm}:{escape(table)}:"
        # Dropped by every write. For whatever cannot say which rows it depends on.
        self.writes = prefix + "w"
        # Dropped by every insert, whose pk may not be known until it has committed. For absences.
        self.inserts = prefix + "i"
        # Dropped when a row is invalidated by hand, since it may have joined any list.
        self.strays = prefix + "s"
        # Dropped when the model is invalidated by hand. For the relations cached under its keys.
        self.owned = prefix + "o"

    def generation(self, copy: int = 0) -> str:
        return f"{self.prefix}g{copy}"

    def row(self, identity: str) -> str:
        return f"{self.prefix}r:{digest(identity) if self.table in secret_tables else identity}"

    def relation(self, column: str, identity: str) -> str:
        return f"{self.prefix}{escape(column)}={identity}"

    def everything(self, spread: int) -> list[str]:
        """Dropping these invalidates whatever was read from the table."""
        return [self.writes, *map(self.generation, range(spread))]


@lru_cache(maxsize=4096)
def stamps_of(realm: str, table: str) -> TableStamps:
    return TableStamps(realm, table)


def catalogue_stamp(realm: str) -> str:
    """Dropped when views or triggers change. No entry depends on it: writers watch it."""
    return f"{realm}::catalogue"


def is_generation(stamp: str) -> bool:
    return re.fullmatch(r"g\d+", stamp.split(":", 2)[2]) is not None
