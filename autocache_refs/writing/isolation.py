"""Asking a connection what it can see."""

from typing import Any

from django.db import Error

from autocache_refs.internals.connections import unlogged_cursor


def _ask(connection: Any, sql: str) -> Any:
    with unlogged_cursor(connection) as cursor:
        cursor.execute(sql)
        return cursor.fetchone()[0]


def reads_committed(connection: Any) -> bool:
    """Whether each query of the open transaction sees all that was committed before it, and no more."""
    if connection.vendor == "postgresql":
        try:
            # The server is asked because the level can be set on it, on the role or in raw SQL.
            return _ask(connection, "SHOW transaction_isolation") in ("read committed", "read uncommitted")
        except Error:
            return False
    return bool(connection.vendor == "mysql" and connection.isolation_level == "read committed")


def reads_uncommitted(connection: Any) -> bool:
    return bool(connection.vendor == "mysql" and connection.isolation_level == "read uncommitted")


def is_standby(connection: Any) -> bool:
    """Whether the server is a replica, whatever the settings take it for."""
    question = {"postgresql": "SELECT pg_is_in_recovery()", "mysql": "SELECT @@read_only = 1"}
    try:
        return connection.vendor in question and bool(_ask(connection, question[connection.vendor]))
    except Error:
        return True


def driver_in_transaction(connection: Any) -> bool | None:
    """None where the driver cannot say."""
    driver = connection.connection
    if driver is None:
        return False
    if connection.vendor == "sqlite":
        return bool(driver.in_transaction or driver.isolation_level is not None)
    return bool(driver.info.transaction_status != 0) if connection.vendor == "postgresql" else None
