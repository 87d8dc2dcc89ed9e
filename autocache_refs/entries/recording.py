"""What a function, fragment or page has read so far, which its own entry will depend on."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from threading import Lock
from time import monotonic
from typing import NamedTuple

from autocache_refs.entries.loader import Loader
from autocache_refs.store.base import Store
from autocache_refs.store.entry import Entry
from autocache_refs.writing.transactions import Transaction

# Entries are kept whole, which is quickest, until there are this many.
MAX_UNFOLDED = 1000


class Refusal(NamedTuple):
    """Why output is not stored. The reason is shown to visitors in Cache-Status, so it holds no data."""

    reason: str
    detail: str = ""  # for the toolbar, the dashboard and the log
    lasting: bool = True  # whether the next attempt is likely to end the same way


UNVOUCHED = Refusal("a read met a write in progress, a replica or a failing cache", lasting=False)
OVERTAKEN = Refusal("what it read changed meanwhile", lasting=False)
# Code may catch the error, and show an apology that no write would ever replace.
FAILED = Refusal("a query failed", lasting=False)
SNAPSHOT = Refusal("it read from a transaction's snapshot")


class CacheKey(NamedTuple):
    """A key that the site's own code read from Django's cache."""

    alias: str
    key: str
    version: int | None
    full: str  # as the backend made it, for the tenant of the moment


class Recording:
    def __init__(self, store: Store) -> None:
        self.store = store  # where the output is to be kept
        self.began = monotonic()
        self.refusal: Refusal | None = None
        self.tokens: dict[Store, dict[str, bytes]] = {}
        self.values: dict[CacheKey, str] = {}  # a digest of each
        self.aliases: set[str] = set()  # of databases
        self.managed: set[str] = set()  # the tables whose custom managers were used, with a query or without
        self.transactions: set[Transaction] = set()  # those outside which something read may not be seen
        self.expires_at = inf
        self.mirrored = False
        self.read_request = False  # which only a page may do
        self._unfolded: list[tuple[Loader, Entry]] = []
        self._lock = Lock()  # a context, and so a recording, can be shared with other threads

    def refuse(self, refusal: Refusal) -> None:
        if self.refusal is None:
            self.refusal = refusal

    def served(self, loader: Loader, entry: Entry) -> None:
        self._unfolded.append((loader, entry))
        if len(self._unfolded) > MAX_UNFOLDED:
            self.fold()

    def fold(self) -> None:
        """Bring `tokens`, `aliases` and `expires_at` up to date with the entries served."""
        with self._lock:
            batch = self._unfolded[:]
            del self._unfolded[: len(batch)]
        for loader, entry in dict.fromkeys(batch) if self.refusal is None else ():
            if not entry.tokens:
                self.refuse(UNVOUCHED)
                return
            self.depend(loader.store, zip(entry.stamps, entry.tokens, strict=True))
            self.aliases.update(loader.aliases)
            self.expire_by(entry.expires_at)

    def depend(self, store: Store, tokens: Iterable[tuple[str, bytes]]) -> None:
        known = self.tokens.setdefault(store, {})
        if changed := [stamp for stamp, token in tokens if known.setdefault(stamp, token) != token]:
            self.refuse(OVERTAKEN)
            if store.tier is not None:
                # If the stamp was evicted, local entries would bring its old token to every later attempt.
                store.tier.drop(changed)

    def saw(self, key: CacheKey, digest: str) -> None:
        if self.values.setdefault(key, digest) != digest:
            self.refuse(OVERTAKEN)

    def expire_by(self, moment: float) -> None:
        if moment < self.expires_at:
            with self._lock:
                self.expires_at = min(self.expires_at, moment)

    def confine(self, transactions: Iterable[Transaction]) -> None:
        """Something was read that is true only within these transactions."""
        if found := set(transactions):
            self.transactions |= found
        else:
            self.refuse(SNAPSHOT)

    def include(self, inner: "Recording") -> None:
        inner.fold()
        if inner.refusal is not None:
            self.refuse(inner.refusal)
            return
        for store, tokens in list(inner.tokens.items()):
            self.depend(store, list(tokens.items()))
        for key, digest in list(inner.values.items()):
            self.saw(key, digest)
        self.aliases |= inner.aliases
        self.managed |= inner.managed
        self.transactions |= inner.transactions
        self.mirrored |= inner.mirrored
        self.read_request |= inner.read_request
        self.expire_by(inner.expires_at)


recording: ContextVar[Recording | None] = ContextVar("autocache_recording", default=None)
# Told of each hit, and each read of Django's cache, on any thread and whether it is recorded or not.
read_watchers: list[Callable[[], None]] = []


@contextmanager
def recorded_by(active: Recording | None) -> Iterator[None]:
    """With None, for work that reports for itself: its SQL and cache traffic are not the site's."""
    token = recording.set(active)
    try:
        yield
    finally:
        recording.reset(token)
