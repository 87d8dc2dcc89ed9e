"""Asking a server for a connection's state, and saying how that differs from the ordinary."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from django.db import Error

from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.writing.changes import is_watched
from autocache_refs.writing.state_statements import (
    ATTACHED,
    DATABASE,
    MYSQL_VARIABLES,
    TEMPORARY,
    effect_of,
    is_custom,
    path_of,
)

Values = dict[str, Any]

# The parts that anyone's DDL can change, on every connection at once.
USER, DEFAULTS = "user", "defaults"

_USUAL_PATHS = (("$user", "public"), ("public",))
_POSTGRESQL = """
SELECT current_setting('search_path'), current_setting('role'), current_setting('TimeZone'),
    current_setting('row_security'), session_user,
    EXISTS (SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = session_user),
    (SELECT max(oid)::text FROM pg_catalog.pg_policy),
    (SELECT string_agg(array_to_string(setconfig, ' '), ' ') FROM pg_catalog.pg_db_role_setting
        WHERE setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
        AND setrole IN (0, (SELECT oid FROM pg_catalog.pg_roles WHERE rolname = session_user))),
    ARRAY(SELECT relname::text FROM pg_catalog.pg_class
        WHERE pg_my_temp_schema() <> 0 AND relnamespace = pg_my_temp_schema()),
    ARRAY(SELECT current_setting(name, true) FROM unnest(%s::text[]) AS name)
"""
# A policy often reads its setting through a function.
_POLICIES = """
SELECT pg_get_expr(polqual, polrelid) FROM pg_catalog.pg_policy
UNION SELECT CASE WHEN prosrc = '' THEN pg_get_functiondef(oid) ELSE prosrc END FROM pg_catalog.pg_proc
WHERE oid >= 16384 AND prorettype <> 'trigger'::regtype AND (prosrc = '' OR prosrc ~* 'current_setting')
"""
_assigned_names = re.compile(r"([\w$]+(?:\.[\w$]+)+)=").findall
_read_names = re.compile(r"current_setting\s*\(\s*'([^']+)'", re.IGNORECASE).findall


class Questions:
    """No server lists the settings or variables that a site has made up, so their names are collected."""

    def __init__(self) -> None:
        self.names: frozenset[str] = frozenset()
        self.maybe_temporary: frozenset[str] = frozenset()  # MySQL does not list these either
        self._policies: str | None = None

    def learn(self, names: Iterable[str]) -> None:
        if new := {name for name in names if name not in self.names and (name[0] == "@" or is_custom(name))}:
            self.names |= new

    def ask(self, connection: Any) -> Values:
        """Raises what the connection raises."""
        ask = {"postgresql": self._postgresql, "mysql": self._mysql, "sqlite": self._sqlite}
        with unlogged_cursor(connection) as cursor:
            return ask[connection.vendor](connection, cursor)

    def _postgresql(self, connection: Any, cursor: Any) -> Values:
        driver = connection.connection
        self.learn(map(str.lower, _assigned_names(driver.info.options or os.environ.get("PGOPTIONS", ""))))
        names = sorted(self.names)
        cursor.execute(_POSTGRESQL, [names])
        path, role, zone, secured, user, has_schema, policies, defaults, temporary, custom = cursor.fetchone()
        self.learn(map(str.lower, _assigned_names(defaults or "")))
        if policies != self._policies:
            cursor.execute(_POLICIES)
            self.learn(name.lower() for (rule,) in cursor.fetchall() for name in _read_names(rule or ""))
            self._policies = policies
        if len(names) != len(self.names):
            return self._postgresql(connection, cursor)
        return {
            **{name: value for name, value in zip(names, custom, strict=True) if value},
            "search_path": path_of(path),
            "role": role,
            "timezone": zone if connection.timezone_name not in (zone, None) else "",
            "row_security": secured,
            USER: (user, has_schema or policies is not None),
            DEFAULTS: defaults,
            TEMPORARY: tuple(temporary),
        }

    def _mysql(self, connection: Any, cursor: Any) -> Values:
        self.learn(effect_of("mysql", connection.settings_dict["OPTIONS"].get("init_command") or "").names)
        names = sorted(self.names)
        variables = [name for name in MYSQL_VARIABLES if name != "system_versioning_asof"]
        differing = [f"NULLIF(@@session.{name}, @@global.{name})" for name in variables]
        columns = [*differing, "DATABASE()", "CURRENT_ROLE()", *(f"@`{name[1:]}`" for name in names)]
        # The limit overrides sql_select_limit. Only MariaDB reads the comment.
        cursor.execute(
            f"SELECT {', '.join(columns)} /*M! , NULLIF(@@system_versioning_asof, 'DEFAULT') */ LIMIT 1"
        )
        row = cursor.fetchall()[0]
        values = dict(
            zip([*variables, DATABASE, "role", *names, "system_versioning_asof"], row, strict=False)
        )
        temporary = []
        for table in self.maybe_temporary:
            with suppress(Error), connection.wrap_database_errors:
                cursor.execute(f"SHOW CREATE TABLE {connection.ops.quote_name(table)}")
                if cursor.fetchall()[0][1].startswith("CREATE TEMPORARY"):
                    temporary.append(table)
        return {**{name: value for name, value in values.items() if value is not None}, TEMPORARY: temporary}

    def _sqlite(self, connection: Any, cursor: Any) -> Values:
        attached = [row[1:] for row in cursor.execute("PRAGMA database_list").fetchall()]
        temporary = []
        if any(name == "temp" for name, _ in attached):
            temporary = [row[0] for row in cursor.execute("SELECT name FROM sqlite_temp_master").fetchall()]
        return {
            ATTACHED: [each for each in attached if each[0] not in ("main", "temp")],
            TEMPORARY: temporary,
        }


def current_database(connection: Any) -> str:
    with unlogged_cursor(connection) as cursor:
        cursor.execute("SELECT DATABASE() LIMIT 1")
        return cursor.fetchall()[0][0] or ""


def can_ask(connection: Any) -> bool:
    return connection.vendor in ("postgresql", "mysql", "sqlite")


def describe(values: Values, connection: Any) -> str | None:
    """Text for what is out of the ordinary. None if there are rows that only this connection can see."""
    if any(map(is_watched, values.get(TEMPORARY, ()))):
        return None
    if not all(file for _, file in values.get(ATTACHED, ())):
        return None
    ordinary: Values = {
        DATABASE: connection.settings_dict["NAME"] or values.get(DATABASE),
        "role": "none" if connection.vendor == "postgresql" else "NONE",
        "row_security": "on",
        ATTACHED: [],
    }
    found = {name: value for name, value in values.items() if value != ordinary.get(name, "")}
    found.pop(TEMPORARY, None)
    found.pop(DEFAULTS, None)
    # It matters if it has a schema of its own, if there is row-level security, or if the path has
    # schemas that it may not be allowed to use.
    user, user_matters = found.pop(USER, ("", False))
    if user_matters or found.get("search_path", ("public",)) not in _USUAL_PATHS:
        found[USER] = user
    elif "role" not in found:
        found.pop("search_path", None)
    return repr(sorted(found.items())) if found else ""
