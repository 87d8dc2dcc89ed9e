"""The local tier: decoded entries in this process's memory, dropped as the journal says."""

import threading
from collections import OrderedDict, deque
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from itertools import islice
from math import inf
from time import monotonic

from autocache_refs.store.entry import Entry
from autocache_refs.store.eviction import PolicyMaker
from autocache_refs.support.counters import Counters
from autocache_refs.support.logs import warn

# The number of batches of invalidations the tier had applied when a read began.
Ticket = int

REMEMBERED_BATCHES = 256
REMEMBERED_FIRST_READS = 10_000


def footprint(key: str, entry: Entry) -> int:
    """An estimate, erring high, of the memory an entry takes with its rows decoded and its stamps indexed."""
    columns = len(entry.rows[0]) if entry.rows else 0
    per_row = 300 + 110 * columns
    return 800 + len(key) + 2 * entry.size + per_row * len(entry.rows) + 400 * len(entry.stamps)


@dataclass(slots=True, eq=False)
class Slot:
    partition: "Partition"
    key: str
    entry: Entry
    size: int
    deadline: float
    read_at: float


class Partition:
    """One namespace's share of the tier."""

    def __init__(
        self,
        tier: "LocalTier",
        counters: Counters,
        *,
        size: int | None,
        max_age: float | None,
        promotion: str,
        eviction: PolicyMaker,
    ) -> None:
        self.tier, self.lock, self.counters = tier, tier.lock, counters
        self.budget = tier.budget if size is None else min(size, tier.budget)
        self.max_age, self.promotion, self.eviction = max_age, promotion, eviction
        self.read_once: OrderedDict[int, None] = OrderedDict()
        self.clear()

    def clear(self) -> None:
        self.slots: OrderedDict[str, Slot] = OrderedDict()  # by last read, where max_age is set
        self.policy = self.eviction()
        self.used = 0

    def get(self, key: str, now: float) -> Entry | None:
        with self.lock:
            slot = self.slots.get(key)
            if slot is None:
                return None
            if now >= slot.deadline:
                self.remove(slot)
                return None
            if self.max_age is not None:
                if now - slot.read_at > self.max_age:
                    self.drop_idle(now)
                    return None
                slot.read_at = now
                self.slots.move_to_end(key)
            self.policy.on_access(key)
            return slot.entry

    def peek(self, key: str, now: float) -> Entry | None:
        """What `get` would give, without its counting as a read or dropping anything."""
        slot = self.slots.get(key)
        if slot is None or now >= slot.deadline or now - slot.read_at > (self.max_age or inf):
            return None
        return slot.entry

    def get_all(self, keys: list[str], now: float) -> list[Entry]:
        """An entry for every key, or a shorter list."""
        if self.max_age is not None:
            return [entry for key in keys if (entry := self.get(key, now)) is not None]
        with self.lock:
            entries = [slot.entry for slot in map(self.slots.get, keys) if slot and now < slot.deadline]
            if len(entries) == len(keys):
                on_access = self.policy.on_access
                for key in keys:
                    on_access(key)
            return entries

    def admit(self, key: str, entry: Entry, lifetime: float, ticket: Ticket) -> None:
        size = footprint(key, entry)
        if size > self.budget or self.promotion == "never":
            return
        tier, now = self.tier, monotonic()
        with self.lock:
            if tier.dropped_since(ticket, entry.stamps) or not self._has_earned_a_place(key):
                return
            if key in self.slots:
                self.remove(self.slots[key])
            tier.drop_idle(now)
            while self.used + size > self.budget:
                self.evict()
            while tier.used + size > tier.budget:
                max(tier.partitions.values(), key=lambda partition: partition.used).evict()
            slot = self.slots[key] = Slot(self, key, entry, size, now + lifetime, now)
            self.used += size
            tier.index(slot)
            self.policy.on_insert(key)
            if set_deadline := getattr(self.policy, "set_deadline", None):
                set_deadline(key, slot.deadline)
            self.counters.promotions += 1

    def _has_earned_a_place(self, key: str) -> bool:
        if self.promotion == "always" or hash(key) in self.read_once:
            return True
        self.read_once[hash(key)] = None
        if len(self.read_once) > REMEMBERED_FIRST_READS:
            self.read_once.popitem(last=False)
        return False

    def evict(self) -> None:
        self.counters.evictions += 1
        if slot := self.slots.get(self.policy.evict()):
            self._forget(slot)
        else:
            warn("%s.evict() named a key that is not resident.", type(self.policy).__name__)
            self._forget(next(iter(self.slots.values())))

    def drop_idle(self, now: float) -> None:
        while self.max_age is not None and self.slots:
            slot = next(iter(self.slots.values()))
            if now - slot.read_at <= self.max_age:
                break
            self.counters.evictions += 1
            self.remove(slot)

    def remove(self, slot: Slot) -> None:
        self._forget(slot)
        self.policy.on_remove(slot.key)

    def _forget(self, slot: Slot) -> None:
        del self.slots[slot.key]
        self.used -= slot.size
        self.tier.unindex(slot)


class LocalTier:
    """No I/O happens here, so the lock is only ever held for a moment."""

    def __init__(self, budget: int) -> None:
        self.budget, self.used = budget, 0
        self.lock = threading.Lock()
        self.partitions: dict[Hashable, Partition] = {}
        self.ageing: list[Partition] = []
        self.position: object = None  # the last journal record applied
        self.synced_at = -inf  # every write that finished before this has been applied
        self.clock: Ticket = 0
        self._cleared_at: Ticket = 0
        self._batches: deque[frozenset[str]] = deque(maxlen=REMEMBERED_BATCHES)
        self._dependants: dict[str, set[Slot]] = {}

    def add(self, name: Hashable, partition: Partition) -> Partition:
        with self.lock:
            partition = self.partitions.setdefault(name, partition)
            self.ageing = [each for each in self.partitions.values() if each.max_age is not None]
        return partition

    def drop(self, stamps: Collection[str]) -> None:
        """Apply one of this process's own writes."""
        with self.lock:
            self._drop(stamps)

    def catch_up(
        self, ticket: Ticket, started: float, position: object, stamps: Collection[str] | None
    ) -> Ticket | None:
        """Apply what the journal said, `stamps` being None if it could not say.

        Returns the ticket for whatever was fetched after the journal, in the same round trip.
        """
        with self.lock:
            if ticket < self._cleared_at:
                # Another thread started over meanwhile, and this reply may be about the old journal.
                return None
            undisturbed = ticket == self.clock
            if stamps is None:
                self._clear()
            elif stamps:
                self._drop(stamps)
            if self.ageing:
                self.drop_idle(started)
            self.position = position
            if position is None:
                return None
            self.synced_at = max(self.synced_at, started)
            return self.clock if undisturbed else ticket

    def dropped_since(self, ticket: Ticket, stamps: Collection[str]) -> bool:
        """Whether an entry may have been invalidated while it was on its way here."""
        behind = self.clock - ticket
        if ticket < self._cleared_at or behind > len(self._batches):
            return True
        return any(not batch.isdisjoint(stamps) for batch in islice(reversed(self._batches), behind))

    def drop_idle(self, now: float) -> None:
        for partition in self.ageing:
            partition.drop_idle(now)

    def index(self, slot: Slot) -> None:
        self.used += slot.size
        for stamp in slot.entry.stamps:
            self._dependants.setdefault(stamp, set()).add(slot)

    def unindex(self, slot: Slot) -> None:
        self.used -= slot.size
        for stamp in slot.entry.stamps:
            slots = self._dependants[stamp]
            slots.discard(slot)
            if not slots:
                del self._dependants[stamp]

    def _drop(self, stamps: Collection[str]) -> None:
        self.clock += 1
        if len(stamps) > REMEMBERED_BATCHES:
            self._batches.clear()  # too large to keep, so every read under way is refused
        else:
            self._batches.append(frozenset(stamps))
        for stamp in stamps:
            for slot in tuple(self._dependants.get(stamp, ())):
                slot.partition.remove(slot)

    def _clear(self) -> None:
        self.clock += 1
        self._cleared_at, self.used = self.clock, 0
        self._dependants.clear()
        for partition in self.partitions.values():
            partition.clear()
