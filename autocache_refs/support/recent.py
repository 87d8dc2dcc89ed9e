"""A bounded memo that costs a hit no more than a dict does."""

from collections.abc import Hashable
from typing import Generic, TypeVar

V = TypeVar("V")


class Recent(Generic[V]):
    """Keeps what has been used since it last half filled. A race between threads only forgets something."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.clear()

    def clear(self) -> None:
        self._young: dict[Hashable, tuple[V, int]] = {}
        self._old: dict[Hashable, tuple[V, int]] = {}
        self._used = 0

    def get(self, key: Hashable) -> V | None:
        if (found := self._young.get(key)) is None:
            if (found := self._old.pop(key, None)) is None:
                return None
            self.put(key, *found)
        return found[0]

    def put(self, key: Hashable, value: V, size: int = 1) -> V:
        if 2 * (self._used + size) > self.budget:
            self._old, self._young, self._used = self._young, {}, 0
        if 2 * size <= self.budget:
            self._young[key] = (value, size)
            self._used += size
        return value

    def values(self) -> list[V]:
        return [value for value, _ in {**self._old, **self._young}.values()]
