"""A circuit breaker, so that a failing or slow cache costs a few waits and not one for each read."""

from time import monotonic

COOL_DOWN = 2.0
# A failure this quick, such as a refused connection, is cheap to risk again.
QUICK_FAILURE = 0.05
# An answer is slow past this share of the timeout.
SLOW = 0.1
# The breaker opens once slow answers have cost this many timeouts, less what quick ones have made up.
TIMEOUTS_LOST = 3
# So many keys and values, or so many bytes, may take as long again as a small answer.
BULK_ITEMS = 200
BULK_BYTES = 200_000


class Breaker:
    def __init__(self, timeout: float) -> None:
        self.retry_at: float | None = None
        self.slow_after = timeout * SLOW
        self.lost = 0.0
        self._timeout = timeout
        self._counted_until = 0.0
        self._fails_quickly = self._only_slow = False

    @property
    def state(self) -> str:
        if self.retry_at is None:
            return "closed"
        return "open" if monotonic() < self.retry_at else "half-open"

    def allow(self, urgent: bool, patient: bool) -> bool:
        """Whether to try the cache. Invalidations are urgent: other processes may be using it again."""
        retry_at = self.retry_at
        if retry_at is None or (patient if self._only_slow else urgent and self._fails_quickly):
            return True
        now = monotonic()
        if now < retry_at:
            return False
        self.retry_at = now + COOL_DOWN  # one caller probes while the others stay away
        return True

    def failed(self, started: float) -> None:
        now = monotonic()
        self._fails_quickly, self._only_slow = now - started < QUICK_FAILURE, False
        self.retry_at = now + COOL_DOWN

    def reached(self) -> None:
        """The cache is up. Nothing was learnt about its speed."""
        if not self._only_slow:
            self.retry_at = None

    def answered(self, started: float, payload: object) -> bool:
        """Judge the time that a read took. Returns whether the cache is too slow to use."""
        now, limit = monotonic(), TIMEOUTS_LOST * self._timeout
        took = now - started
        if took <= self.slow_after or took <= self.slow_after * (1 + _bulk(payload)):
            self.lost = 0.0 if self._only_slow else max(self.lost - self.slow_after, 0.0)
        else:
            # One stall counts once, however many threads it kept waiting.
            waited = min(took, now - self._counted_until, self._timeout)
            self.lost, self._counted_until = min(self.lost + max(waited, 0.0), limit), now
        self._only_slow = too_slow = self.lost >= limit
        self.retry_at = now + COOL_DOWN if too_slow else None
        return too_slow


def _bulk(payload: object) -> float:
    if isinstance(payload, list | tuple):
        return sum(map(_bulk, payload))
    return 1 / BULK_ITEMS + (len(payload) / BULK_BYTES if isinstance(payload, bytes) else 0)
