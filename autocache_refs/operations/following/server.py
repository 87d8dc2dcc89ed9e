"""The follower's ordinary connections, and what it requires of the server."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from django.db import Error, connections

from autocache_refs.internals.connections import unlogged_cursor

NAME = "autocache follower"
# So that a cut cable is an error within seconds. The site's own values for these win.
_OPTIONS = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 1}
# Its own commits must not wait for a standby, nor keep the site waiting behind a lock that it has asked for.
_SESSION = "SET synchronous_commit = local; SET lock_timeout = '100ms'; SET statement_timeout = '30s'"

_SETTINGS = """
SELECT current_setting('wal_level'), pg_is_in_recovery(), quote_ident(session_user),
    (SELECT rolsuper OR rolreplication FROM pg_catalog.pg_roles WHERE rolname = session_user)
    OR EXISTS (SELECT FROM pg_catalog.pg_roles
               WHERE rolname = 'rds_replication' AND pg_has_role(session_user, oid, 'MEMBER'))"""


class SetupError(Exception):
    """Says what somebody has to set or grant."""


@contextmanager
def connected(alias: str) -> Iterator[Any]:
    """With the site's driver and credentials, but outside its pool and its transactions."""
    connection = connections[alias].copy()
    settings = connection.settings_dict
    options = {name: value for name, value in settings["OPTIONS"].items() if name != "pool"}
    settings |= {"AUTOCOMMIT": True, "OPTIONS": _OPTIONS | options | {"application_name": NAME}}
    try:
        run(connection, _SESSION)
        yield connection
    finally:
        with suppress(Error):
            connection.close()


def run(connection: Any, sql: str, params: Any = None) -> list[tuple[Any, ...]]:
    with unlogged_cursor(connection) as cursor:
        cursor.execute(sql, params)
        return list(cursor.fetchall()) if cursor.description else []


def check_requirements(connection: Any) -> None:
    ((wal_level, is_standby, role, may_replicate),) = run(connection, _SETTINGS)
    problems = []
    if wal_level != "logical":
        problems.append(
            f"wal_level is {wal_level}. Run `ALTER SYSTEM SET wal_level = logical`, or turn on logical "
            "replication in the hosting service, and restart PostgreSQL."
        )
    if is_standby:
        problems.append("The server is a standby. Point the alias at the primary.")
    if not may_replicate:
        problems.append(
            f"The role {role} may not replicate. Run `ALTER ROLE {role} REPLICATION`, or on Amazon RDS "
            f"`GRANT rds_replication TO {role}`."
        )
    if problems:
        raise SetupError(" ".join(problems))
    refuse_to_be_waited_for(connection)


def refuse_to_be_waited_for(connection: Any) -> None:
    if "*" in run(connection, "SHOW synchronous_standby_names")[0][0]:
        raise SetupError(
            "synchronous_standby_names has a *, so PostgreSQL would take the follower for a standby and "
            "make commits wait for it. List the standbys by name."
        )


def is_slot_taken(connection: Any, slot: str) -> bool:
    """Whether another follower has the slot. Raises SetupError if none has, and there is no room for it."""
    ((taken, slots, most_slots),) = run(
        connection,
        "SELECT count(*) FILTER (WHERE slot_name = %s), count(*), "
        "current_setting('max_replication_slots')::int FROM pg_catalog.pg_replication_slots",
        [slot],
    )
    if not taken and slots >= most_slots:
        raise SetupError(f"No replication slot is free. Raise max_replication_slots above {most_slots}.")
    return bool(taken)


class Snapshot:
    """Which transactions a query would now see as ended."""

    def __init__(self, connection: Any) -> None:
        oldest, following, running = run(connection, "SELECT pg_current_snapshot()::text")[0][0].split(":")
        self.oldest, self._following = int(oldest), int(following)
        self._running = {int(each) % 2**32 for each in running.split(",") if each}

    def shows(self, xid: int) -> bool:
        """The stream gives only the low 32 bits of an id, and those wrap around."""
        return 0 < (self._following - xid) % 2**32 < 2**31 and xid not in self._running
