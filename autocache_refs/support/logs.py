"""The package's logger, and warnings that cannot flood it."""

import logging
import time

from autocache_refs.support.resets import on_reset

logger = logging.getLogger("autocache_refs")

QUIET_SECONDS = 60

_last_warned: dict[tuple[str, str], float] = {}
on_reset(_last_warned.clear)


def warn(message: str, subject: str, *details: object) -> None:
    """Log at most once a minute for each message and subject. The subject is the first `%s`."""
    now = time.monotonic()
    last = _last_warned.get((message, subject))
    if last is None or now - last >= QUIET_SECONDS:
        _last_warned[message, subject] = now
        logger.warning(message, subject, *details)
