"""The tokens that one fill has taken."""

from collections.abc import Iterable, Sequence

from autocache_refs.entries.region import Region
from autocache_refs.store.base import Claim, StoreError


class Fill:
    """An entry is stored only if there is a token for each of its stamps, so an empty fill stores nothing."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.tokens: dict[str, bytes | None] = {}  # None for a stamp that is held
        self.claim: str | None = None  # the key that other readers are waiting for

    def begin(self, stamps: Iterable[str], claim: Claim | None = None) -> bool:
        """False if another reader has the claim. Raises StoreError."""
        fresh = [stamp for stamp in dict.fromkeys(stamps) if stamp not in self.tokens]
        if not fresh:
            return True
        tokens, won = self.region.store.take(fresh, self.region.options.timeout, claim)
        if won:
            self.tokens.update(zip(fresh, tokens, strict=True))
            self.claim = claim.key if claim else self.claim
        return won

    def take(self, stamps: Iterable[str]) -> None:
        """More stamps, for a fill that has begun."""
        try:
            if self.tokens:
                self.begin(stamps)
        except StoreError:
            self.region.counters.cache_errors += 1
            self.tokens.clear()

    def has(self, stamps: Iterable[str]) -> bool:
        return bool(self.tokens) and all(map(self.tokens.get, stamps))

    def take_late(self, stamps: Iterable[str], witnesses: Sequence[str]) -> None:
        """Stamps that were learnt of only from the query. The witnesses are write stamps, taken before it.

        A writer drops its table's write stamp no later than its rows' stamps. So if the witnesses are
        unchanged once these have been taken, no write came between the query and the taking.
        """
        fresh = [stamp for stamp in dict.fromkeys(stamps) if stamp not in self.tokens]
        if not fresh or not self.has(witnesses):
            return
        try:
            tokens, now = self.region.store.take_then_fetch(fresh, self.region.options.timeout, witnesses)
        except StoreError:
            self.region.counters.cache_errors += 1
            self.tokens.clear()
            return
        if now == [self.tokens[stamp] for stamp in witnesses]:
            self.tokens.update(zip(fresh, tokens, strict=True))
