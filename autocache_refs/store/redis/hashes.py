"""The few hash commands that write-back needs."""

from collections.abc import Callable, Iterator
from itertools import chain
from time import monotonic
from typing import Any

RECHECK_SECONDS = 60


class Hashes:
    def __init__(
        self, command: Callable[..., list[Any]], delete: Callable[[str, dict[bytes, bytes]], None]
    ) -> None:
        self._command, self._delete = command, delete
        self._recheck_at = 0.0

    def set(self, key: str, values: dict[bytes, bytes]) -> int:
        """Returns the size of the hash."""
        # A value that could never be deleted would be flushed again and again, over later writes.
        if monotonic() >= self._recheck_at:
            self._delete(key, {b"": b""})
            self._recheck_at = monotonic() + RECHECK_SECONDS
        return int(self._command(key, (b"HSET", key, *chain(*values.items())), (b"HLEN", key))[1])

    def get(self, key: str, fields: list[bytes]) -> dict[bytes, bytes]:
        (values,) = self._command(key, (b"HMGET", key, *fields))
        return {field: value for field, value in zip(fields, values, strict=True) if value is not None}

    def items(self, key: str) -> Iterator[tuple[bytes, bytes]]:
        cursor = b""
        while cursor != b"0":
            ((cursor, flat),) = self._command(key, (b"HSCAN", key, cursor or b"0", b"COUNT", 1000))
            yield from zip(flat[::2], flat[1::2], strict=True)

    def delete_unchanged(self, key: str, values: dict[bytes, bytes]) -> None:
        if values:
            self._delete(key, values)
