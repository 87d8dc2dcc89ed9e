"""Policies that draw their victims at random."""

import random

from autocache_refs.store.eviction.parameters import whole

SAMPLES = 5


class Random:
    """Evicts any key, each as likely as the next."""

    def __init__(self, seed: int | None = 0) -> None:
        self._keys: list[str] = []
        self._places: dict[str, int] = {}
        # A private generator leaves the application's sequence alone, and a seed makes runs repeatable.
        self._draw = random.Random(None if seed is None else whole("seed", seed, 0)).random

    def on_insert(self, key: str) -> None:
        self._places[key] = len(self._keys)
        self._keys.append(key)

    def on_access(self, key: str) -> None:
        pass

    def on_remove(self, key: str) -> None:
        self._forget(key)

    def evict(self) -> str:
        key = self._pick()
        self._forget(key)
        return key

    def _pick(self) -> str:
        return self._keys[int(self._draw() * len(self._keys))]

    def _forget(self, key: str) -> None:
        # Filling the gap with the last key spares moving all those after it.
        place, last = self._places.pop(key), self._keys.pop()
        if place < len(self._keys):
            self._keys[place] = last
            self._places[last] = place


class SampledLRU(Random):
    """Draws a few keys, and evicts the one of them read longest ago."""

    def __init__(self, sample_size: int = SAMPLES, seed: int | None = 0) -> None:
        super().__init__(seed)
        self._size = whole("sample_size", sample_size, 1)
        self._read_at: dict[str, int] = {}
        self._now = 0

    def on_insert(self, key: str) -> None:
        super().on_insert(key)
        self._read_at[key] = self._now = self._now + 1

    def on_access(self, key: str) -> None:
        self._read_at[key] = self._now = self._now + 1

    def _pick(self) -> str:
        keys, draw, count = self._keys, self._draw, len(self._keys)
        sample = keys if count <= self._size else [keys[int(draw() * count)] for _ in range(self._size)]
        return min(sample, key=self._read_at.__getitem__)

    def _forget(self, key: str) -> None:
        super()._forget(key)
        del self._read_at[key]
