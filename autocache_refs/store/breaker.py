"""A circuit breaker, so that a failing cache costs one timeout and not one for each read."""

from time import monotonic

COOL_DOWN = 2.0
# A failure this quick, such as a refused connection, is cheap to risk again.
QUICK_FAILURE = 0.05


class Breaker:
    def __init__(self) -> None:
        self.retry_at: float | None = None
        self._fails_quickly = False

    @property
    def state(self) -> str:
        if self.retry_at is None:
            return "closed"
        return "open" if monotonic() < self.retry_at else "half-open"

    def allow(self, urgent: bool) -> bool:
        """Whether to try the cache. Invalidations are urgent: other processes may be using it again."""
        retry_at = self.retry_at
        if retry_at is None or (urgent and self._fails_quickly):
            return True
        now = monotonic()
        if now < retry_at:
            return False
        self.retry_at = now + COOL_DOWN  # one caller probes while the others stay away
        return True

    def failed(self, started: float) -> None:
        now = monotonic()
        self._fails_quickly = now - started < QUICK_FAILURE
        self.retry_at = now + COOL_DOWN
