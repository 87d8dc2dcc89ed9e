"""What each kind of entry supplies: a key, and a way to load a value and name its stamps."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.region import Region
from autocache_refs.schema.databases import Database
from autocache_refs.store.entry import Entry, Row


@dataclass(slots=True, eq=False)
class Read:
    """One entry that is asked for, and then the answer."""

    value: Any  # what its loader needs to load it
    name: str  # stored in the entry, so that two reads whose keys collide cannot swap answers
    key: str
    identity: str | None = None  # the value as stamps spell it
    stamps: list[str] = field(default_factory=list)  # those it is known to depend on so far
    seen: bytes = b""  # the checksum of what the cache had under the key
    entry: Entry | None = None
    tier: str = "database"  # where the answer came from
    storable: bool = True
    stored: bool = False
    private: bool = False  # whether the answer holds only within the reader's transaction
    expires_at: float = inf  # where that is sooner than its region's timeout


class Loader(ABC):
    fingerprint: str  # of whatever decides the rows besides a read's name
    write_stamps: Sequence[str]  # of every table that `load` reads
    # Set where the key may never be asked for again. Says whether that is so this time.
    never_repeats: Callable[[], bool] | None = None

    def __init__(self, region: Region, databases: Sequence[Database]) -> None:
        self.region, self.databases = region, databases
        self.store, self.partition = region.store, region.partition
        self.max_lag = region.store.config.LOCAL_MAX_LAG
        self.aliases = tuple(database.alias for database in databases)

    @abstractmethod
    def prepare(self, read: Read) -> None:
        """Set the stamps that are known without a query."""

    def extra_stamps(self) -> Sequence[str]:
        """Stamps to take before any query, which only some results turn out to depend on."""
        return ()

    @abstractmethod
    def load(self, reads: list[Read], fill: Fill) -> list[list[Row]]:
        """Each read's rows. Completes its stamps, taking each before the query that it vouches for."""

    def copy_for(self, read: Read) -> int:
        spread = self.store.spread
        return zlib.crc32(read.name.encode()) % spread if spread > 1 else 0

    def accepts(self, read: Read, entry: Entry) -> bool:
        return entry.name == read.name and entry.fingerprint == self.fingerprint
