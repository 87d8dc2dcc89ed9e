"""SQLite's catalogue."""

import re
from collections.abc import Hashable
from typing import Any

from autocache_refs.schema.catalogue.bodies import effects_of, names_in, tokens, unsteady_call
from autocache_refs.schema.catalogue.facts import DELETE, INSERT, UPDATE, Effects, Facts, rows, short_name
from autocache_refs.support.keys import digest

_OBJECTS = "SELECT type, name, tbl_name, sql FROM {} WHERE type IN ({})"
_FOREIGN_KEYS = """
SELECT m.name, k."table", k."to", k.on_delete, k.on_update
FROM {} m, pragma_foreign_key_list(m.name, %s) k WHERE m.type = 'table'"""

_replaces = re.compile(r"\bon\s+conflict\s+replace\b", re.IGNORECASE).search
_acts = re.compile(r"\bon\s+(?:conflict|delete|update)\b|\bvirtual\b", re.IGNORECASE).search
_module = re.compile(r"\s*create\s+virtual\s+table\b.*?\busing\s+(\w+)", re.IGNORECASE | re.DOTALL).match


def fingerprint(cursor: Any, database: str) -> Hashable:
    temporary = rows(cursor, _OBJECTS.format("sqlite_temp_master", "'trigger', 'view'"))
    attached = tuple(
        (name, file, rows(cursor, f"PRAGMA {_quoted(name)}.schema_version"))
        for _, name, file in rows(cursor, "PRAGMA database_list")
        if name not in ("main", "temp")
    )
    return rows(cursor, "PRAGMA schema_version"), temporary, attached


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def read(cursor: Any, fingerprint: Any) -> Facts:
    facts, (_, objects, attached) = Facts(), fingerprint
    facts.private = bool(objects)
    for database in ("main", *(name for name, _, _ in attached)):
        master = f"{_quoted(database)}.sqlite_master"
        found = rows(cursor, _OBJECTS.format(master, "'trigger', 'view', 'table'"))
        objects += found
        for row in rows(cursor, _FOREIGN_KEYS.format(master.replace("%", "%%")), [database]):
            facts.foreign_key(*row)
        facts.private |= database != "main" and any(
            kind != "table" or _acts(sql) for kind, _, _, sql in found
        )
    tables = {short_name(name) for kind, name, _, _ in objects if kind != "trigger"}
    for kind, name, table, sql in objects:
        if kind == "trigger":
            _read_trigger(facts, table, sql)
        elif kind == "view":
            _read_view(facts, name, sql, tables)
        elif module := _module(sql):
            if not module[1].lower().startswith(("fts", "rtree")):
                facts.refuse(name, f"{name} is a virtual table, and can change without a write")
            elif content := names_in(tokens(sql[module.end() :], "sqlite")) & tables:
                facts.view(name, digest(sql), content)
        elif _replaces(sql):
            facts.trigger(name, (INSERT, UPDATE), Effects({(short_name(name), DELETE)}))
    return facts


def _read_trigger(facts: Facts, table: str, sql: str) -> None:
    kind = next(word for word in tokens(sql, "sqlite") if word in (INSERT, UPDATE, DELETE))
    # Its own event reads like a write to its table, so that word goes.
    header = re.compile(
        rf"""("(?:[^"]|"")*"|`[^`]*`|'[^']*'|\[[^\]]*\]|--[^\n]*|/\*.*?\*/)|\b{kind}\b""", re.I | re.S
    )
    start = next(match.end() for match in header.finditer(sql) if not match[1])
    facts.trigger(table, [kind], effects_of(sql[start:], "sqlite"))


def _read_view(facts: Facts, name: str, sql: str, tables: set[str]) -> None:
    words = tokens(sql, "sqlite")
    query = words[words.index("as") + 1 :]
    facts.view(name, digest(sql), names_in(query) & tables - {short_name(name)})
    if call := unsteady_call(sql, "sqlite", words.index("as")):
        facts.refuse_call(name, call)
    elif own := [each for each in names_in(query) if each.startswith(("sqlite_", "pragma_"))]:
        facts.refuse(name, f"the view {name} reads {min(own)}, which can change without a write")
