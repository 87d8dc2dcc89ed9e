"""What every store offers, and how its failures are reported."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from time import monotonic
from typing import Any, NamedTuple, TypeVar, cast

from django.conf import settings

from autocache_refs.store.backends import key_maker
from autocache_refs.store.breaker import Breaker
from autocache_refs.store.entry import Entry
from autocache_refs.store.local import LocalTier, Ticket
from autocache_refs.support.conf import config
from autocache_refs.support.counters import publishing
from autocache_refs.support.keys import escape, safe_key
from autocache_refs.support.logs import warn

F = TypeVar("F", bound=Callable[..., Any])

# None where a stamp is missing or held.
Tokens = list[bytes | None]

PUBLISH_INTERVAL = 1.0
NOBODY = "0" * 16
MIN_STAMP_TIMEOUT = 24 * 3600
# Load balancers and NAT forget a quiet connection without telling either end, some within a minute.
MAX_IDLE_SECONDS = 30


class StoreError(Exception):
    """The cache could not do what was asked. The caller carries on without it."""


class NotSent(StoreError):
    """The breaker is open, so the cache was not tried."""


class Refused(Exception):
    """The server is up and declined one command, so the breaker stays closed."""


class Crowded(Exception):
    """Every connection is in use. That says nothing about the server, so the breaker stays as it is."""


class Item(NamedTuple):
    key: str
    data: bytes
    timeout: float | None


class Claim(NamedTuple):
    """A reader's bid to fill a key. It is lost if another is filling it, or has filled it since the miss."""

    key: str
    seen: bytes  # the checksum of what the reader found there


class Fetched(NamedTuple):
    values: list[bytes | None]
    tokens: Tokens
    ticket: Ticket | None = None  # admits what was fetched, or is filled next, to the local tier
    claimed: bool = False  # whether a fill has begun, so that the tokens are as `take` gives them


def in_waves(stamps: Sequence[str]) -> list[list[str]]:
    """The tables' write stamps, then the others. A wave is sent only once the one before it has arrived.

    So a reader that finds a write stamp unchanged knows that no stamp it took meanwhile is newer than it.
    """
    writes: list[str] = []
    others: list[str] = []
    for stamp in stamps:
        # The stamp of a row whose pk is "w" has the same ending, and one part more.
        (writes if stamp.endswith(":w") and stamp.count(":") == 2 else others).append(stamp)
    return [wave for wave in (writes, others) if wave]


def stamp_lifetime(timeout: float | None) -> int | None:
    """In seconds, where stamps are not renewed and so must outlive entries by a wide margin."""
    return None if timeout is None else min(max(math.ceil(2 * timeout), MIN_STAMP_TIMEOUT), 10**10)


def guarded(*, urgent: bool = False, patient: bool = False) -> Callable[[F], F]:
    """Put a store's method behind its breaker, and turn any failure into a StoreError.

    A patient call, as every urgent one is, still goes to a cache that is merely slow: the database
    cannot do its work.
    """
    patient = patient or urgent

    def decorate(method: F) -> F:
        @functools.wraps(method)
        def call(store: "Store", *args: Any, **kwargs: Any) -> Any:
            breaker = store.breaker
            if breaker.retry_at is not None and not breaker.allow(urgent, patient):
                raise NotSent(f"The cache {store.alias!r} is not answering in time.")
            started = monotonic()
            try:
                result = method(store, *args, **kwargs)
            except Exception as error:
                if isinstance(error, Refused):
                    breaker.reached()
                elif not isinstance(error, Crowded):
                    breaker.failed(started)
                    store.failed(error)
                reason = f"{type(error).__name__}: {error}"
                warn("The cache %r failed, so the database is used. %s", store.alias, reason)
                raise StoreError(f"The cache {store.alias!r} failed. {reason}") from error
            if patient:
                breaker.reached()
            elif (
                breaker.retry_at is not None or breaker.lost or monotonic() - started > breaker.slow_after
            ) and breaker.answered(started, (args, result)):
                warn(
                    "The cache %r keeps taking over %g s to answer, so the database is read. If it is "
                    "meant to be that far away, raise AUTOCACHE['SOCKET_TIMEOUT'].",
                    store.alias,
                    breaker.slow_after,
                )
            return result

        return cast(F, call)

    return decorate


class Store(ABC):
    """One alias of CACHES. Entry keys are full backend keys; stamps are given by name."""

    # A list with more members depends on its whole table, which is cheaper to check.
    max_members = 100
    # False where invalidations cannot be lost, so that nobody looks for recorded ones.
    can_fail = True
    # True where the cache is a table, written through the site's own connections.
    in_database = False
    publishes_unasked = False
    tier: LocalTier | None = None
    hashes: object = None  # on Redis, for write-back
    # Copies of each generation in use. Reading fewer than there are is safe.
    spread = 1
    # Counts the times that another server took the place of one this process was using.
    moves = 0

    def __init__(self, alias: str) -> None:
        self.alias = alias
        self.params: dict[str, Any] = settings.CACHES[alias]
        self.config = config()
        self.breaker = Breaker(self.config.SOCKET_TIMEOUT)
        self.trusted_until: dict[str, float] = {}  # by database; see writing.recovery
        self.publish_at = monotonic() + PUBLISH_INTERVAL
        self._make_key, self.keys_vary = key_maker(alias)
        # Stamps skip VERSION, KEY_FUNCTION and make_key: a write made under one version or tenant
        # must reach what another has cached of the same row.
        self.prefix = f"{self.params.get('KEY_PREFIX', '')}:1:autocache:"
        self.totals_key = f"{self.prefix}totals:{escape(alias)}"

    def full_key(self, key: str) -> str:
        return str(self._make_key(safe_key(key)))

    def failed(self, error: Exception) -> None:
        self.distrust()

    def distrust(self) -> None:
        # A new dict, so that a check that began before this failure cannot restore trust.
        self.trusted_until = {}

    def caught_up_since(self, moment: float) -> bool:
        return self.tier is not None and self.tier.synced_at >= moment

    def exact_spread(self) -> int:
        return self.spread

    def validate(self, entries: Sequence[Entry], known: Mapping[str, bytes | None]) -> list[bool]:
        """Which entries are valid, given the tokens already fetched."""
        tokens = dict(known)
        if others := list({stamp for entry in entries for stamp in entry.stamps}.difference(tokens)):
            tokens.update(zip(others, self.fetch((), others).tokens, strict=True))
        return [tuple(map(tokens.__getitem__, entry.stamps)) == entry.tokens for entry in entries]

    @abstractmethod
    def fetch(self, keys: Sequence[str], stamps: Sequence[str]) -> Fetched:
        """Read entries and stamps in one round trip."""

    def peek(self, keys: Sequence[str], stamps: Sequence[str]) -> Fetched:
        """Like `fetch`, but leaving the local tier as it is."""
        return self.fetch(keys, stamps)

    def fetch_for_fill(
        self, key: str, stamps: Sequence[str], more: Sequence[str], timeout: float | None
    ) -> Fetched:
        """Like `fetch`. On a miss, a store may go on to claim the key and take `stamps` and `more`."""
        return self.fetch([key], stamps)

    @abstractmethod
    def take(self, stamps: Sequence[str], timeout: float | None, claim: Claim | None) -> tuple[Tokens, bool]:
        """Read stamps, creating those that are missing, and say whether the claim, if any, was won."""

    def take_then_fetch(
        self, stamps: Sequence[str], timeout: float | None, others: Sequence[str]
    ) -> tuple[Tokens, Tokens]:
        """Take stamps, and only then read others."""
        return self.take(stamps, timeout, None)[0], self.fetch((), others).tokens

    @abstractmethod
    def put(self, items: Sequence[Item], claimed: str | None) -> None:
        """Store entries, and give up a claim."""

    def drop(self, stamps: Sequence[str]) -> None:
        """Release stamps that were never held."""
        self.release(stamps, NOBODY)
        if self.tier is not None:
            self.tier.drop(stamps)

    def scan(self, prefix: str) -> Iterator[str]:
        """The keys that begin with a prefix, where the backend can list them."""
        return iter(())

    @abstractmethod
    def is_claimed(self, key: str) -> bool: ...

    @abstractmethod
    def hold(self, stamps: Sequence[str], holder: str) -> None:
        """Replace stamps by a hold: all at once, or else `in_waves`."""

    @abstractmethod
    def release(self, stamps: Sequence[str], holder: str) -> None:
        """Drop stamps, whether or not they were held first: all at once, or else `in_waves`."""

    def publish(self) -> None:
        """Add this process's new counts to the totals."""
        self.publish_at = monotonic() + PUBLISH_INTERVAL
        with publishing(self.alias) as counts:
            if counts:
                self.add_totals(counts)

    @abstractmethod
    def add_totals(self, counts: dict[str, int]) -> None: ...

    @abstractmethod
    def totals(self) -> dict[str, int]: ...
