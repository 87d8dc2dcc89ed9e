"""The follower's lease, without which a cache is not trusted for a followed database.

It is kept in the cache that it vouches for, and ends at a time on the database's clock. So the clocks of
other machines do not matter, and a follower that wakes up late can only write a lease that is over.
"""

import json
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import Any, NamedTuple

from django.db import Error, connections

from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.internals.framework import enclosing_test
from autocache_refs.internals.testing import tests_are_running
from autocache_refs.schema.aliases import realms_like
from autocache_refs.schema.databases import Database, database_for
from autocache_refs.schema.tables import watched
from autocache_refs.store.base import Item, Store, StoreError
from autocache_refs.support.conf import config
from autocache_refs.support.keys import digest
from autocache_refs.support.logs import warn
from autocache_refs.support.resets import until_reset

LEASE = 4.0
# A process that does not trust a cache asks again this often, and not for every read.
RECHECK = 0.25
# Long after it has ended, a lease still says when that was.
KEPT_FOR = 24 * 3600

_CLOCK = """SELECT extract(epoch FROM clock_timestamp())::float8,
    current_database() || '@' || extract(epoch FROM pg_postmaster_start_time())"""
_START = "Run `manage.py autocache follow`."


class Moment(NamedTuple):
    time: float  # on the database's clock
    server: str  # tells one run of one database from every other


def moment_on(connection: Any) -> Moment:
    with unlogged_cursor(connection) as cursor:
        cursor.execute(_CLOCK)
        return Moment(*cursor.fetchone())


@dataclass(frozen=True)
class Verdict:
    state: str  # "following", or one word for why not
    reason: str = ""
    seconds_left: float = 0
    unfollowed: tuple[tuple[str, str], ...] = ()  # the tables that are kept out of the cache, and why

    @property
    def trusted(self) -> bool:
        return self.state == "following"


# What the follower writes.


def lease_item(store: Store, database: Database, beat: Moment, unfollowed: dict[str, str]) -> Item:
    """Says that every write which was visible at `beat` has been invalidated."""
    record = {"from": beat.time, "server": beat.server, "unfollowed": unfollowed}
    return _item(_key(store, database, "lease"), record | {"watches": sorted(_watches(store.alias))})


def revocation_item(store: Store, database: Database) -> Item:
    return _item(_key(store, database, "lease"), {})


def note_item(store: Store, database: Database, state: str = "", reason: str = "") -> Item:
    """Why there is no lease. Apart from it, since a follower that stands by may have troubles of its own."""
    return _item(_key(store, database, "note"), {"state": state, "reason": reason} if state else {})


def _item(key: str, record: dict[str, Any]) -> Item:
    return Item(key, json.dumps(record).encode(), KEPT_FOR)


def _key(store: Store, database: Database, kind: str) -> str:
    return f"{store.prefix}follower:{realms_like(database.realm)[0]}:{kind}"


@until_reset
def _watches(backend: str) -> dict[str, str]:
    """What a follower must know of for its stamps to be the ones that this process reads, by table."""
    found = {}
    for table in watched().tables.values():
        if backend in table.backends:
            for part in ([each.column for each in table.key], *table.links, *table.companions):
                found[digest(repr((table.name, part)), 4)] = table.name
    return found


# What everyone else reads.


def judge(store: Store, database: Database, connection: Any) -> Verdict:
    """Raises StoreError if the cache does not answer."""
    keys = [_key(store, database, kind) for kind in ("lease", "note")]
    lease, note = map(_decode, store.fetch(keys, ()).values)
    verdict = Verdict("absent", f"No follower has reached this cache. {_START}")
    if isinstance(lease.get("from"), float):
        try:
            verdict = _judge_lease(lease, moment_on(connection), store.alias)
        except Error as error:
            return Verdict("disconnected", f"The database did not say what time it is: {error!r}")
    if note and verdict.state in ("absent", "expired", "elsewhere"):
        return Verdict(str(note.get("state")), str(note.get("reason")))
    return verdict


def _judge_lease(lease: dict[str, Any], now: Moment, backend: str) -> Verdict:
    if lease.get("server") != now.server:
        return Verdict("elsewhere", "The lease is about another database, or this one before a restart.")
    if not 0 <= (age := now.time - lease["from"]) < LEASE:
        ago = f"{age - LEASE:.0f} s ago" if age > 0 else "when the database's clock was put back"
        return Verdict("expired", f"The lease ended {ago}. The follower is dead, hung, behind or cut off.")
    needed = _watches(backend)
    if unknown := sorted({needed[each] for each in needed.keys() - lease.get("watches", ())}):
        tables = ", ".join(unknown[:5])
        remedy = "Restart it with this process's code and settings."
        return Verdict("outdated", f"The follower does not watch {tables} as this process does. {remedy}")
    return Verdict("following", "", LEASE - age, tuple(sorted(lease.get("unfollowed", {}).items())))


def _decode(data: bytes | None) -> dict[str, Any]:
    try:
        record = json.loads(data or b"{}")
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}


@dataclass
class _Known:
    recheck_at: float = -inf
    until: float = -inf
    reason: str = ""


@until_reset
def _known(backend: str, alias: str) -> list[_Known]:
    return [_Known()]  # replaced whole, since threads share it


def leased_until(store: Store, database: Database, connection: Any) -> float:
    """When the cache stops being trusted, on the monotonic clock. Raises StoreError if it already has."""
    if database.realm not in _followed_realms() or _is_under_test(database, connection):
        return inf
    slot, now = _known(store.alias, database.alias), monotonic()
    if now >= (known := slot[0]).recheck_at:
        verdict = judge(store, database, connection)
        known = slot[0] = _Known(now + RECHECK, now + verdict.seconds_left, verdict.reason)
        if not verdict.trusted:
            # The state is in the message, so that a new one is logged at once.
            message = f"The cache %r is not used for the database %r ({verdict.state.replace('%', '')}). %s"
            warn(message, store.alias, database.alias, verdict.reason)
    if monotonic() >= known.until:
        raise StoreError(known.reason or "The follower's lease has ended.")
    return known.until


# Which databases need one.


@until_reset
def followed() -> list[Database]:
    """One alias for each, however many reach it."""
    found = [database_for(alias) for alias in config().FOLLOW if alias in connections.settings]
    return list({realms_like(each.realm): each for each in reversed(found)}.values())[::-1]


@until_reset
def _followed_realms() -> frozenset[str]:
    return frozenset(realm for each in followed() for realm in realms_like(each.realm))


_names_at_start: dict[str, str] = {}


def remember_names() -> None:
    for alias, settings in connections.settings.items():
        _names_at_start.setdefault(alias, str(settings.get("NAME", "")))


def _is_under_test(database: Database, connection: Any) -> bool:
    """Nobody follows a database that the test runner made, and nothing but the tests writes to it."""
    name = database.address[0]
    return tests_are_running() and (
        _names_at_start.get(database.alias, name) != name or enclosing_test(connection) is not None
    )
