"""The interface of an eviction policy."""

from typing import Protocol


class EvictionPolicy(Protocol):
    """Orders one namespace's keys. It is built with its parameters, if any, and called under the tier's lock.

    A policy that cares when entries expire may also define `set_deadline(key, deadline)`. It is
    called right after `on_insert`, with a `time.monotonic()` value or infinity.
    """

    def on_insert(self, key: str) -> None:
        """A key that was not resident was admitted. Room has already been made for it."""

    def on_access(self, key: str) -> None:
        """A resident key was read."""

    def on_remove(self, key: str) -> None:
        """A resident key was invalidated or expired."""

    def evict(self) -> str:
        """Choose a resident key, forget it and return it. Never called when there is none."""
