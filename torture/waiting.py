"""Waiting for other processes, never for ever."""

from collections.abc import Callable
from time import monotonic, sleep


class RunFailed(Exception):
    """The run could not be carried out, so it says nothing about the cache."""


def wait_for(condition: Callable[[], object], seconds: float, every: float = 0.005) -> bool:
    deadline = monotonic() + seconds
    for _ in range(int(seconds / every) + 1):
        if condition():
            return True
        if monotonic() > deadline:
            break
        sleep(every)
    return False
