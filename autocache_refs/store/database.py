"""The generic store, for a cache that is a table on one of the site's own connections."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

from django.db import Error, connections, transaction

from autocache_refs.internals.framework import cache_table_databases
from autocache_refs.store.base import Refused, guarded
from autocache_refs.store.generic import GenericStore


class DatabaseStore(GenericStore):
    """Never writes inside a transaction of the site's.

    There its rows would be invisible to writers, would block them, and could be rolled back. And the
    backend swallows errors, such as a deadlock, that have already cost the site its transaction.
    """

    in_database = True
    _used = False

    def _aliases(self) -> tuple[str, str]:
        with self.backend() as backend:
            return cache_table_databases(backend)

    def _connection(self) -> Any:
        return connections[self._aliases()[1]]

    def can_write(self) -> bool:
        connection = self._connection()
        return connection.get_autocommit() and not connection.in_atomic_block

    def _get_many(self, keys: list[str]) -> dict[str, Any]:
        read, write = self._aliases()
        if read != write:
            raise Refused(
                f"its table is read from {read!r}, which may lag. Route 'django_cache' to {write!r}."
            )
        # On PostgreSQL an error, such as a missing table, would spoil the site's transaction.
        risky = connections[write].vendor == "postgresql" and not self.can_write()
        with transaction.atomic(write) if risky else nullcontext():
            found = super()._get_many(keys)
        self._used = True
        return found

    def hold(self, stamps: Sequence[str], holder: str) -> None:
        with suppress(Error):  # the release will meet it too, and report it
            if self.can_write():
                super().hold(stamps, holder)

    def release(self, stamps: Sequence[str], holder: str) -> None:
        self._require_no_transaction()
        super().release(stamps, holder)
        self._used = True

    @guarded(urgent=True)
    def _require_no_transaction(self) -> None:
        if self._connection().in_atomic_block:
            raise Refused("its database is in a transaction, so an invalidation waits until that has ended.")

    def publish(self) -> None:
        if not self._used:
            return  # as after tests that were kept from this database
        connection = self._connection()
        was_closed = connection.connection is None
        with suppress(Error, RuntimeError):  # at exit, a test runner may still be blocking it
            if self.can_write():
                super().publish()
        if was_closed:
            connection.close()  # after a request, Django has already done its own closing
