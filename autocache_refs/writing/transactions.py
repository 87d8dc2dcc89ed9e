"""What one open transaction has written, and what it has read that nobody else may see."""

import os
from collections.abc import Callable, Iterable

from autocache_refs.schema.stamps import stamps_of
from autocache_refs.store.entry import Entry
from autocache_refs.writing.changes import Change

# Past this many stamps for one table, its generation is dropped instead, which bounds memory.
MAX_STAMPS_PER_TABLE = 2000
MAX_PRIVATE_ROWS = 50_000
MAX_CALLBACKS = 2000
# Every copy of a generation that any store uses.
MAX_SPREAD = 16

Callback = Callable[[], object]


class Transaction:
    def __init__(self, realm: str) -> None:
        self.realm = realm
        self.id = os.urandom(8).hex()
        self.pending: dict[str, Change] = {}
        self.clock = 0  # counts writes and rollbacks to a savepoint
        self.written: dict[str, int] = {}  # for each stamp, the clock when it was last written
        self.checked: dict[str, object] = {}  # the caches it has looked up records for; see recovery
        self.absences = 0
        # Whether it may commit or roll back unseen. If so, its holds are taken write by write.
        self.unwatched = False
        self.held: dict[tuple[str, bool], Change] = {}
        self.test: object = None
        self.after_commit: list[Callback] = []
        self.in_autocommit: list[Callback] = []
        self._private: dict[str, tuple[Entry, int]] = {}
        self._private_rows = 0

    def note(self, changes: Iterable[Change]) -> None:
        self.clock += 1
        for change in changes:
            table = change.table
            pending = self.pending.setdefault(table.name, Change(table, set()))
            pending.table = table
            if pending.stamps is not None:
                if (
                    change.stamps is not None
                    and len(pending.stamps) + len(change.stamps) <= MAX_STAMPS_PER_TABLE
                ):
                    pending.stamps |= change.stamps
                    self.written.update(dict.fromkeys(change.stamps, self.clock))
                    continue
                pending.stamps = None
            # The one stamp that a generation does not stand in for.
            names = stamps_of(self.realm, table.name)
            if change.stamps and names.owned in change.stamps:
                self.pending[names.owned] = change
                self.written[names.owned] = self.clock
            self.written.update(dict.fromkeys(names.everything(MAX_SPREAD), self.clock))

    def note_holds(self, changes: Iterable[Change]) -> list[Change]:
        """Of changes that have been noted: what to hold now. It is remembered, to be released at the end."""
        holds = []
        for change in changes:
            table = change.table
            whole = self.pending[table.name].stamps is None
            held = self.held.setdefault((table.name, whole), Change(table, None if whole else set()))
            if held.stamps is not None:
                held.stamps |= change.stamps or set()
            holds.append(held if whole else change)
        return holds

    def touches(self, stamps: Iterable[str]) -> bool:
        return not self.written.keys().isdisjoint(stamps)

    def keep(self, key: str, entry: Entry) -> None:
        if self.unwatched:
            return
        if self._private_rows > MAX_PRIVATE_ROWS:
            self._forget()
        self._private[key] = (entry, self.clock)
        self._private_rows += 1 + len(entry.rows)

    def kept(self, key: str) -> Entry | None:
        """An entry that this transaction has not written over. Others may have, so check its stamps."""
        if key not in self._private:
            return None
        entry, clock = self._private[key]
        if clock != self.clock and any(self.written.get(stamp, 0) > clock for stamp in entry.stamps):
            return None
        return entry

    def on_commit(self, callback: Callback, *, in_autocommit: bool) -> None:
        callbacks = self.in_autocommit if in_autocommit else self.after_commit
        if len(callbacks) < MAX_CALLBACKS and not self.unwatched:
            callbacks.append(callback)

    def undo(self) -> None:
        """After an error or a rollback to a savepoint. Stamps stay pending: dropping too many is safe."""
        self.clock += 1
        self.after_commit.clear()
        self.in_autocommit.clear()
        self._forget()

    def enter_test(self, test: object) -> None:
        """Each test of a TestCase starts with nothing cached, whichever ran before it."""
        if test is not self.test:
            self.test = test
            self.undo()

    def _forget(self) -> None:
        self._private.clear()
        self._private_rows = 0
