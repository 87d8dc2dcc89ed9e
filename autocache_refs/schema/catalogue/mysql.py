"""The catalogue of MySQL and MariaDB. It has no version to ask for, so its rows are the fingerprint."""

import re
from collections.abc import Hashable
from typing import Any

from autocache_refs.schema.catalogue.bodies import effects_of, names_in, tokens, unsteady_call
from autocache_refs.schema.catalogue.facts import Effects, Facts, rows, short_name
from autocache_refs.support.keys import digest

# Each compares with one constant, or the server would open the tables of every database.
_QUESTIONS = (
    """SELECT event_object_table, event_manipulation, action_timing, action_statement
    FROM information_schema.triggers WHERE event_object_schema = %s""",
    "SELECT table_name, view_definition FROM information_schema.views WHERE table_schema = %s",
    """SELECT table_name, referenced_table_name, delete_rule, update_rule
    FROM information_schema.referential_constraints WHERE constraint_schema = %s
    AND (delete_rule NOT IN ('RESTRICT', 'NO ACTION') OR update_rule NOT IN ('RESTRICT', 'NO ACTION'))""",
    """SELECT table_name, engine FROM information_schema.tables WHERE table_schema = %s
    AND (engine IN ('FEDERATED', 'CONNECT', 'SPIDER', 'MRG_MyISAM', 'SPHINX') OR table_type = 'SEQUENCE')""",
    """SELECT routine_name, routine_definition FROM information_schema.routines WHERE routine_schema = %s""",
)
_UNLIMITED = " LIMIT 1000000000"  # whatever the session's sql_select_limit is
_REFERENCED = """SELECT referenced_table_name, referenced_column_name, table_name
FROM information_schema.key_column_usage WHERE table_schema = %s AND table_name = %s"""

_NAME = r"`((?:[^`]|``)+)`"
# The server stores a view with each table as `database`.`table`, except in some versions' WITH clauses.
_sources = re.compile(rf"(?:\bfrom|join)[\s(]*{_NAME}\.{_NAME}(?![.(])", re.IGNORECASE).findall
_bare_sources = re.compile(
    r"(?:\bfrom|join)[\s(]+(?!select\b|with\b)`?(\w+)`?(?![\w`.(])", re.IGNORECASE
).findall
_procedures = re.compile(r"\bcall\s+(?:`?(\w+)`?\s*\.\s*)?`?([\w$]+)", re.IGNORECASE).findall
_grants_triggers = re.compile(r"GRANT (?:ALL PRIVILEGES|[A-Z, ]*\bTRIGGER\b)").match


def hides_triggers(connection: Any) -> bool:
    """Whether this is MySQL, and no grant of the user or of its active roles shows it any trigger."""
    if connection.vendor != "mysql" or connection.mysql_is_mariadb:
        return False
    with connection.cursor() as cursor:
        return not any(_grants_triggers(grant) for (grant,) in rows(cursor, "SHOW GRANTS"))


def fingerprint(cursor: Any, database: str) -> Hashable:
    database = database or rows(cursor, "SELECT DATABASE()")[0][0]  # named in an option file
    answers = (rows(cursor, question + _UNLIMITED, [database]) for question in _QUESTIONS)
    return database, *(tuple(sorted(answer, key=repr)) for answer in answers)


def read(cursor: Any, fingerprint: Any) -> Facts:
    database, triggers, views, foreign_keys, unseen, routines = fingerprint
    facts, known = Facts(), {name.lower() for name, _ in routines}

    def effects(body: str | None) -> Effects:
        found = effects_of(body or None, "mysql")  # a body is hidden from a user who lacks the privilege
        for schema, name in _procedures(body or ""):
            found.anywhere |= schema not in ("", database) or name.lower() not in known
        found.anywhere |= "execute" in tokens(body or "", "mysql")
        return found

    for table, kind, timing, body in triggers:
        facts.trigger(table, [kind.lower()], effects(body), sets_row=timing == "BEFORE")
    for name, body in routines:
        facts.function(name, effects(body), digest(body or ""))
    for name, definition in views:
        _read_view(facts, database, name, definition or "", known)
    for table, target, on_delete, on_update in foreign_keys:
        columns = [None]
        if on_update not in ("RESTRICT", "NO ACTION"):
            found = rows(cursor, _REFERENCED + _UNLIMITED, [database, table])
            columns = [column for other, column, _ in found if other == target] or columns
        for column in columns:
            facts.foreign_key(table, target, column, on_delete, on_update)
    for name, engine in unseen:
        facts.refuse(name, f"{name} is a sequence or has the engine {engine}, and can change without a write")
    return facts


def _read_view(facts: Facts, database: str, name: str, definition: str, functions: set[str]) -> None:
    sources = _sources(definition)
    tables = {table for schema, table in sources if schema == database}.union(_bare_sources(definition))
    facts.view(name, digest(definition), tables, functions & names_in(tokens(definition, "mysql")))
    facts.writes_through(name, tables)
    if not definition:
        facts.refuse(name, f"the definition of the view {name} cannot be read without SHOW VIEW")
        facts.trigger(name, ("insert", "update", "delete"), Effects(anywhere=True))
    elif call := unsteady_call(definition, "mysql"):
        facts.refuse_call(name, call)
    for schema, table in sources:
        # As in EXTRACT(YEAR FROM alias.column), FROM can also come before a column.
        if schema != database and not re.search(rf"[`)] `{re.escape(schema)}`(?![.`])", definition):
            facts.refuse(name, f"the view {name} reads {schema}.{short_name(table)}, in another database")
