"""PostgreSQL's catalogue. Views are read from their parse trees, since asking for their SQL locks tables."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from autocache_refs.schema.catalogue.bodies import effects_of, names_in, tokens
from autocache_refs.schema.catalogue.facts import (
    ANY_COLUMN,
    DELETE,
    INSERT,
    RUN,
    TRUNCATE,
    UPDATE,
    Effects,
    Facts,
    rows,
    short_name,
)
from autocache_refs.support.keys import digest

# Objects with a lower oid came with the server.
_OWN = "16384"
_ACTS = "contype = 'f' AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd'))"
_VERSION = "hashtext(xmin::text || ctid::text)"
_SCHEMAS = (
    f"SELECT oid || ' ' || nspname FROM pg_catalog.pg_namespace WHERE oid >= {_OWN} AND nspname !~ '^pg_'"
)
# What decides whether a policy applies to a role.
_ROLES = """(SELECT sum(hashtext(fact)) FROM (
    SELECT concat_ws(' ', oid, rolsuper, rolbypassrls, rolinherit) FROM pg_catalog.pg_roles
        WHERE rolsuper OR rolbypassrls OR NOT rolinherit
    UNION ALL SELECT m::text FROM pg_catalog.pg_auth_members m
) facts (fact))"""
_SECURED = f"""
SELECT relname, concat_ws(' ', relforcerowsecurity, relowner, {_ROLES})
FROM pg_catalog.pg_class WHERE relrowsecurity"""

# It leaves out what ordinary migrations change, so that they have nobody read the catalogue again.
_FINGERPRINT = f"""
WITH parts (version, one, other) AS (
    SELECT {_VERSION}, tgrelid, 0::oid FROM pg_catalog.pg_trigger WHERE NOT tgisinternal OR tgconstraint = 0
    UNION ALL SELECT {_VERSION}, ev_class, 0 FROM pg_catalog.pg_rewrite WHERE oid >= {_OWN}
    UNION ALL SELECT {_VERSION}, 0, 0 FROM pg_catalog.pg_proc WHERE oid >= {_OWN}
    UNION ALL SELECT {_VERSION}, conrelid, confrelid FROM pg_catalog.pg_constraint WHERE {_ACTS}
    UNION ALL SELECT {_VERSION}, inhrelid, inhparent FROM pg_catalog.pg_inherits
    UNION ALL SELECT {_VERSION}, polrelid, 0 FROM pg_catalog.pg_policy
    UNION ALL SELECT {_VERSION}, ftrelid, 0 FROM pg_catalog.pg_foreign_table
    UNION ALL SELECT 0, refobjid, 0 FROM pg_catalog.pg_depend WHERE objid >= {_OWN}
        AND classid IN ('pg_catalog.pg_rewrite'::regclass, 'pg_catalog.pg_policy'::regclass)
    UNION ALL SELECT hashtext(objid::text), 0, 0 FROM pg_catalog.pg_depend
        WHERE refclassid = 'pg_catalog.pg_proc'::regclass AND refobjid >= {_OWN}
)
SELECT (SELECT sum(version) FROM parts), (SELECT sum(hashtext(name)) FROM ({_SCHEMAS}) schemas (name)),
    sum(hashtext(concat_ws(' ', oid, relname, relrowsecurity, relforcerowsecurity, relowner))),
    CASE WHEN bool_or(relrowsecurity) THEN {_ROLES} END
FROM pg_catalog.pg_class
WHERE oid = ANY(ARRAY(SELECT one FROM parts UNION SELECT other FROM parts))"""

# Before version 15, the copy of a trigger that a partition gets is marked as internal.
_TRIGGERS = """
SELECT DISTINCT c.relname, t.tgtype, p.proname, l.lanname, p.prosrc
FROM pg_catalog.pg_trigger t
JOIN pg_catalog.pg_class c ON c.oid = t.tgrelid
JOIN pg_catalog.pg_proc p ON p.oid = t.tgfoid
JOIN pg_catalog.pg_language l ON l.oid = p.prolang
WHERE NOT t.tgisinternal OR t.tgconstraint = 0"""

_FUNCTIONS = f"""
SELECT DISTINCT p.proname, l.lanname, p.provolatile = 'v',
    CASE WHEN p.prosrc = '' THEN pg_catalog.pg_get_functiondef(p.oid) ELSE p.prosrc END
FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_language l ON l.oid = p.prolang
WHERE p.oid >= {_OWN} AND p.prorettype <> 'trigger'::regtype AND p.prokind <> 'a'
    AND (l.lanname NOT IN ('c', 'internal') OR p.proname ~ '^dblink')"""


def _oids(tree: str, label: str) -> str:
    """SQL for the oids after a label in a stored parse tree. pg_depend leaves out what is built in."""
    return (
        f"ARRAY(SELECT DISTINCT split_part(left(piece, 11), ' ', 1)::oid "
        f"FROM unnest((string_to_array({tree}, '{label} '))[2:]) piece)"
    )


def _uses(tree: str) -> str:
    """SQL for the tables and the functions in a stored parse tree."""
    return f"""
    ARRAY(SELECT CASE WHEN u.relnamespace::regnamespace::text = 'information_schema' THEN 'pg_class'
                 ELSE u.relname::text END
          FROM pg_catalog.pg_class u WHERE u.oid = ANY({_oids(tree, ":relid")}) ORDER BY 1),
    ARRAY(SELECT p.provolatile::text || (p.oid < {_OWN})::int || p.proname FROM pg_catalog.pg_proc p
          WHERE p.oid = ANY({_oids(tree, ":funcid")} || {_oids(tree, ":opfuncid")}
                            || {_oids(tree, ":aggfnoid")}) ORDER BY 1)"""


# The bytes of "now" and "today", which a cast from text reads afresh each time.
_NOW = " (110 111 119|116 111 100 97 121) ]"
# CURRENT_DATE to LOCALTIMESTAMP. The others of that kind name the user or the schema.
_CLOCK = "SQLVALUEFUNCTION :op [0-8] "

_RULES = f"""
SELECT c.relname, r.ev_type::text, {_uses("r.tree")},
    strpos(r.tree, '{{SQLVALUEFUNCTION') > 0 OR (strpos(r.tree, '{{COERCEVIAIO') > 0 AND r.tree ~ '{_NOW}'),
    strpos(r.tree, '{{TABLESAMPLECLAUSE') > 0, md5(r.tree)
FROM (SELECT ev_class, ev_type, ev_action::text || ' ' || ev_qual::text AS tree
      FROM pg_catalog.pg_rewrite WHERE oid >= {_OWN} OFFSET 0) r
JOIN pg_catalog.pg_class c ON c.oid = r.ev_class
WHERE c.relkind <> 'm'"""

# Those that say which rows a SELECT sees. Their SQL is not asked for, since that locks tables.
_POLICIES = f"""
SELECT c.relname, {_uses("y.polqual::text")}, y.polqual::text ~ '{_CLOCK}',
    md5(y.polqual::text || y.polroles::text || y.polpermissive::text)
FROM pg_catalog.pg_policy y JOIN pg_catalog.pg_class c ON c.oid = y.polrelid
WHERE y.polqual IS NOT NULL AND y.polcmd IN ('r', '*') AND c.relrowsecurity"""
_RELATIONS = """
SELECT DISTINCT relname FROM pg_catalog.pg_class
WHERE relkind NOT IN ('i', 'I', 'c') AND relname = ANY(%s::name[])"""

_DEFAULTS = f"""
SELECT DISTINCT c.relname, p.proname
FROM pg_catalog.pg_proc p
JOIN pg_catalog.pg_depend d ON d.refclassid = 'pg_catalog.pg_proc'::regclass AND d.refobjid = p.oid
JOIN pg_catalog.pg_attrdef a ON d.classid = 'pg_catalog.pg_attrdef'::regclass AND d.objid = a.oid
JOIN pg_catalog.pg_class c ON c.oid = a.adrelid
WHERE p.oid >= {_OWN}"""

_CHILDREN = """
SELECT DISTINCT p.relname, c.relname
FROM pg_catalog.pg_inherits i
JOIN pg_catalog.pg_class p ON p.oid = i.inhparent
JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid
WHERE c.relkind IN ('r', 'p', 'f')"""

_FOREIGN_KEYS = f"""
SELECT DISTINCT c.relname, t.relname, a.attname, k.confdeltype::text, k.confupdtype::text
FROM pg_catalog.pg_constraint k
JOIN pg_catalog.pg_class c ON c.oid = k.conrelid
JOIN pg_catalog.pg_class t ON t.oid = k.confrelid
JOIN pg_catalog.pg_attribute a ON a.attrelid = t.oid AND a.attnum = ANY(k.confkey)
WHERE {_ACTS}"""

_UNSEEN = """
SELECT DISTINCT relname, relkind::text FROM pg_catalog.pg_class
WHERE relkind IN ('f', 'S') OR (relkind IN ('r', 'v') AND relnamespace = 'pg_catalog'::regnamespace)"""

_KINDS = {INSERT: 4, DELETE: 8, UPDATE: 16, TRUNCATE: 32}  # bits of tgtype
_BEFORE_EACH_ROW = 3
_RULE_KINDS = {"2": UPDATE, "3": INSERT, "4": DELETE}
_ACTIONS = {"c": "CASCADE", "n": "SET NULL", "d": "SET DEFAULT"}
_READABLE = ("sql", "plpgsql")
# Trigger functions in C that touch nothing but the row being written.
_ROW_ONLY = {"moddatetime", "insert_username", "autoinc", "suppress_redundant_updates_trigger"}
_ROW_ONLY |= {"tsvector_update_trigger", "tsvector_update_trigger_column", "triggered_change_notification"}
# Built-in functions that are only "stable" because they depend on the time zone or the locale.
_is_steady = re.compile(
    r"concat(_ws)?|format|textanycat|anytextcat|array_to_\w+|row_to_json|jsonb?_\w+|quote_\w+|extract|timezone"
    r"|to_(char|date|number|timestamp|jsonb?|tsvector|tsquery)|\w+to_tsquery|ts_\w+|date(_\w+)?|time(tz)?"
    r"|timestamp(tz)?(_\w+)?|interval_\w+|make_timestamptz|generate_series|numeric|money|length"
).fullmatch
# What a policy may not call. The user and the settings are allowed, since they choose the entry.
_is_restless = re.compile(
    r"now|age|timeofday|(clock|statement|transaction)_timestamp|current_(date|time|timestamp)|localtime(stamp)?"
    r"|random(_normal)?|gen_random_uuid|nextval|currval|lastval|inet_client_(addr|port)|pg_backend_pid"
).fullmatch


def fingerprint(cursor: Any, database: str) -> Hashable:
    return rows(cursor, _FINGERPRINT)


def read(cursor: Any, fingerprint: Any) -> Facts:
    facts = Facts()
    facts.schemas.update(name for (name,) in rows(cursor, _SCHEMAS))
    functions = rows(cursor, _FUNCTIONS)
    _read_code(cursor, facts, functions)
    _read_rules(cursor, facts)
    _read_policies(cursor, facts, functions)
    for table, function in rows(cursor, _DEFAULTS):
        for kind in (INSERT, UPDATE):
            facts.effects[short_name(table), kind].events.add((short_name(function), RUN))
    for parent, child in rows(cursor, _CHILDREN):
        facts.child(parent, child)
    for table, target, column, on_delete, on_update in rows(cursor, _FOREIGN_KEYS):
        facts.foreign_key(table, target, column, _ACTIONS.get(on_delete, ""), _ACTIONS.get(on_update, ""))
    for name, kind in rows(cursor, _UNSEEN):
        what = {"f": "a foreign table", "S": "a sequence"}.get(kind, "the server's own")
        facts.refuse(name, f"{name} is {what}, and can change without a write")
    return facts


def _read_code(cursor: Any, facts: Facts, functions: Sequence[Any]) -> None:
    known: dict[str, Effects] = {}  # one function often serves hundreds of triggers
    for table, flags, function, language, body in rows(cursor, _TRIGGERS):
        if language in _READABLE:
            effects = known[body] = known.get(body) or effects_of(body, "postgresql")
        else:
            effects = Effects(anywhere=function not in _ROW_ONLY, assigns={ANY_COLUMN})
        kinds = [kind for kind, bit in _KINDS.items() if flags & bit]
        facts.trigger(table, kinds, effects, sets_row=flags & _BEFORE_EACH_ROW == _BEFORE_EACH_ROW)
    for name, language, volatile, body in functions:
        effects = effects_of(body if language in _READABLE else None, "postgresql")
        if not volatile:  # it cannot write, though it can call a function that does
            effects = Effects({event for event in effects.events if event[1] == RUN})
        facts.function(name, effects, digest(body or ""))


def _read_rules(cursor: Any, facts: Facts) -> None:
    for name, kind, tables, calls, reads_session, samples, definition in rows(cursor, _RULES):
        functions = [call[2:] for call in calls]
        if kind in _RULE_KINDS:
            events = {(short_name(table), each) for table in tables for each in (INSERT, UPDATE, DELETE)}
            events |= {(short_name(function), RUN) for function in functions}
            facts.trigger(name, [_RULE_KINDS[kind]], Effects(events))
            continue
        tables = [table for table in tables if table != name]
        facts.view(name, definition, tables, [call[2:] for call in calls if call[1] == "0"])
        facts.writes_through(name, tables)
        for call, function in zip(calls, functions, strict=True):
            if call[0] != "i" and not (call.startswith("s1") and _is_steady(function)):
                facts.refuse_call(name, f"{function}()")
        if reads_session:
            facts.refuse_call(name, "CURRENT_TIMESTAMP, CURRENT_USER or the like")
        if samples:
            facts.refuse_call(name, "TABLESAMPLE")


def _read_policies(cursor: Any, facts: Facts, functions: Sequence[Any]) -> None:
    for table, applies_to in rows(cursor, _SECURED):
        facts.policy(table, applies_to, ())
    bodies: dict[str, list[str | None]] = {}
    for name, language, _, body in functions:
        bodies.setdefault(short_name(name), []).append(body if language in _READABLE else None)
    inside: dict[frozenset[str], tuple[set[str], set[str]]] = {}  # every tenant has the same policies
    for table, tables, calls, reads_clock, definition in rows(cursor, _POLICIES):
        called = frozenset(short_name(call[2:]) for call in calls)
        if called not in inside:
            inside[called] = _look_inside(cursor, called, bodies)
        reads, doubts = inside[called]
        facts.policy(table, definition, {*tables, *reads})
        for doubt in {*doubts, "the clock"} if reads_clock else doubts:
            facts.refuse(table, f"a policy on {table} uses {doubt}, which can change without a write")


def _look_inside(
    cursor: Any, called: frozenset[str], bodies: dict[str, list[str | None]]
) -> tuple[set[str], set[str]]:
    """The tables and functions that these functions use at any depth, and what rules out caching."""
    names, queue = set(called), list(called)
    doubts = set(filter(_is_restless, called))
    while queue:
        for body in bodies.get(name := queue.pop(), ()):
            if body is None or effects_of(body, "postgresql").anywhere:
                doubts.add(f"{name}(), whose body cannot be read")
                continue
            words = tokens(body, "postgresql")
            # A column may be called "age" or "now", but only a function or a keyword counts.
            doubts.update(
                word
                for word, after in zip(words, [*words[1:], ""], strict=False)
                if _is_restless(word) and (after == "(" or word.startswith(("current_", "local")))
            )
            fresh = names_in(words) - names
            names |= fresh
            queue += fresh
    own = names & bodies.keys()
    return own.union(name for (name,) in rows(cursor, _RELATIONS, [sorted(names)])) if own else own, doubts
