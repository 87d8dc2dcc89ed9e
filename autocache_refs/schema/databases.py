"""Telling databases apart, and telling replicas from primaries."""

import os
from dataclasses import dataclass
from typing import Any

from django.db import DEFAULT_DB_ALIAS, connections, router

from autocache_refs.internals.framework import test_worker_number
from autocache_refs.support.conf import config
from autocache_refs.support.keys import escape
from autocache_refs.support.resets import reset, until_reset

_known: dict[str, tuple[str, ...]] = {}


@dataclass(frozen=True)
class Database:
    """A primary.

    Its stamps are named after its alias, not its address, so that a write through a pooler still
    invalidates what was read over a direct connection. Its address goes into the fingerprint of
    each entry, so that another database with the same alias is never served them.
    """

    alias: str
    realm: str  # begins the name of each stamp
    key_suffix: str
    address: tuple[str, ...]
    fingerprint: str

    def is_behind(self, connection: Any) -> bool:
        """False if a site has put a connection to somewhere else under this alias."""
        return address_of(connection.settings_dict) == self.address


def address_of(settings: dict[str, Any]) -> tuple[str, ...]:
    service = settings.get("OPTIONS", {}).get("service", "")
    return (
        str(settings.get("NAME", "")),
        str(settings.get("HOST", "")),
        str(settings.get("PORT", "")),
        service,
    )


def primary_of(alias: str) -> str:
    return config().REPLICAS.get(alias) or connections.settings[alias].get("TEST", {}).get("MIRROR") or alias


@until_reset
def database_for(alias: str) -> Database:
    if (primary := primary_of(alias)) != alias:
        return database_for(primary)
    settings = connections.settings[alias]
    address = _known[alias] = address_of(settings)
    in_memory = address[0] == ":memory:" or "mode=memory" in address[0]
    # Aliases for one database must invalidate each other.
    twins = [name for name, other in connections.settings.items() if address_of(other) == address]
    first = alias if in_memory else min(twins, key=lambda name: (name != DEFAULT_DB_ALIAS, name))
    worker = os.environ.get("PYTEST_XDIST_WORKER") or test_worker_number()
    mark = f"~{worker}" if worker else ""
    return Database(
        alias=alias,
        realm=escape(first) + mark,
        key_suffix=("" if alias == DEFAULT_DB_ALIAS else f"@{escape(alias)}") + mark,
        address=address,
        fingerprint=repr((alias, address, _process_id() if in_memory else "")),
    )


@until_reset
def _process_id() -> str:
    return os.urandom(8).hex()


def notice_move(alias: str) -> None:
    """Start over if an alias has been pointed at another database, as the test runner does."""
    if (
        alias in _known
        and alias in connections.settings
        and _known[alias] != address_of(connections.settings[alias])
    ):
        del _known[alias]
        reset()


def route_of(model: Any, instance: Any) -> tuple[str, str | None]:
    """Where the ORM would read, and that database's primary, or None if there is no telling."""
    hints = {} if instance is None else {"instance": instance}
    read = router.db_for_read(model, **hints)
    try:
        asked = (
            each.db_for_write(model, **hints) for each in router.routers if hasattr(each, "db_for_write")
        )
        write = next(filter(None, asked), None)
    except Exception:
        return read, read  # a router that forbids writing to this model
    if write is not None:
        return read, write
    unrouted = (None if instance is None else instance._state.db) or DEFAULT_DB_ALIAS
    return read, read if read == unrouted or primary_of(read) != read else None


def primaries() -> list[Database]:
    usable = [alias for alias, each in connections.settings.items() if not each["ENGINE"].endswith(".dummy")]
    return list({database.realm: database for database in map(database_for, reversed(usable))}.values())
