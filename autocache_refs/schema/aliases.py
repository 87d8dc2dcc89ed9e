"""Aliases that reach one database by different routes.

Each keeps its own stamps, whose names must not change, and a write drops those of them all.
"""

import os
from collections.abc import Hashable, Iterable
from contextlib import suppress
from itertools import combinations
from typing import Any
from urllib.parse import unquote, urlsplit

from django.db import Error, connections

from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.schema.databases import database_for, primary_of
from autocache_refs.support.conf import config
from autocache_refs.support.logs import warn
from autocache_refs.support.resets import until_reset

_THIS_MACHINE = {"", "localhost", "127.0.0.1", "::1"}
_IDENTITY = {
    "postgresql": "SELECT extract(epoch FROM pg_postmaster_start_time()), current_database()",
    "mysql": "SELECT @@hostname, @@port, @@datadir, @@server_id, DATABASE() LIMIT 1",
}
REMEDY = "Add {0!r}: {1!r} to AUTOCACHE['SAME_DATABASE']."


def _place(alias: str) -> Hashable:
    """Where the settings point. Taking two databases for one only costs misses."""
    settings = connections.settings[alias]
    engine, name = settings["ENGINE"], str(settings.get("NAME", ""))
    if "sqlite" in engine or "spatialite" in engine:
        if name == ":memory:" or "mode=memory" in name:
            return name if "cache=shared" in name else alias
        return "file", os.path.realpath(unquote(urlsplit(name).path) if name.startswith("file:") else name)
    options = settings.get("OPTIONS", {})
    if not name or "service" in options or "read_default_file" in options:
        return alias
    host, port = str(settings.get("HOST") or options.get("host", "")).lower(), settings.get("PORT")
    host = "" if host in _THIS_MACHINE or host.startswith("/") else host.rstrip(".")
    return name, host, str(port or options.get("port") or (3306 if "mysql" in engine else 5432))


@until_reset
def _groups() -> dict[str, tuple[str, ...]]:
    by_place: dict[Hashable, list[str]] = {}
    for alias in list(connections.settings):
        if primary_of(alias) == alias:
            by_place.setdefault(_place(alias), []).append(alias)
    declared = [pair for pair in config().SAME_DATABASE.items() if connections.settings.keys() >= set(pair)]
    groups: dict[str, tuple[str, ...]] = {}
    for aliases in (*by_place.values(), *declared):
        realms = {database_for(alias).realm for alias in aliases}
        merged = tuple(sorted(realms.union(*(groups.get(realm, ()) for realm in realms))))
        groups |= dict.fromkeys(merged, merged)
    return groups


def realms_like(realm: str) -> tuple[str, ...]:
    """The realms of one database, this one among them, in the same order for each."""
    return _groups().get(realm) or (realm,)


def _identity(connection: Any, cursor: Any) -> Hashable:
    """The same for any two connections to one database, by any route. None if there is no telling."""
    if (question := _IDENTITY.get(connection.vendor)) is None:
        return None
    cursor.execute(question)
    return tuple(cursor.fetchall()[0])


def are_treated_as_one(alias: str, other: str) -> bool:
    return database_for(other).realm in realms_like(database_for(alias).realm)


def unknown_twins(aliases: Iterable[str]) -> list[tuple[str, str]]:
    """Asks the servers which of these aliases reach one database without being treated as one."""
    asked = [connections[alias] for alias in aliases if primary_of(alias) == alias]
    identities = {}
    for connection in asked if len(asked) > 1 else ():
        if connection.vendor in _IDENTITY:
            with (
                suppress(Error),
                unlogged_cursor(connection) as cursor,
            ):  # being down is not for this to report
                identities[connection.alias] = _identity(connection, cursor)
    pairs = combinations(identities, 2)
    return [(a, b) for a, b in pairs if identities[a] == identities[b] and not are_treated_as_one(a, b)]


@until_reset
def _met() -> dict[str, Hashable]:
    return {}


def meet(connection: Any, cursor: Any) -> None:
    """Warn if this process has reached the same database by another alias, which it takes for another."""
    met, alias = _met(), connection.alias
    if alias in met or len(_groups()) < 2:
        return
    identity = met[alias] = _identity(connection, cursor)
    for other, found in list(met.items()):
        if identity is not None and found == identity and not are_treated_as_one(alias, other):
            warn(
                "The aliases %r and %r reach one database, but a write by one does not invalidate what was "
                "read by the other. %s",
                alias,
                other,
                REMEDY.format(alias, other),
            )
