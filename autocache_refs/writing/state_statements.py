"""What a piece of raw SQL may do to a connection's state.

A part of the state goes by the name of its setting or variable, or by one of the names below.
"""

import re
from functools import lru_cache
from typing import Any, NamedTuple

ANYTHING, TEMPORARY, ATTACHED, DATABASE = "*", "temporary tables", "attached databases", "database"

MYSQL_VARIABLES = ("time_zone", "sql_select_limit", "system_versioning_asof")
_SETTINGS = {
    **{name: name for name in ("search_path", "role", "timezone", "row_security", *MYSQL_VARIABLES)},
    "schema": "search_path",
    "time": "timezone",
    "authorization": ANYTHING,
    "session_authorization": ANYTHING,
    "all": ANYTHING,
}
# Libraries that pass values to their triggers, which no read runs.
_FOR_TRIGGERS = ("pghistory.", "pgtrigger.")

_FLAGS = re.IGNORECASE | re.DOTALL
_LITERAL = r"""'[^'\\%]*'|"[^"%]+"|[a-z_][a-z0-9_]*|0|[1-9][0-9]*|%s"""
_without_comments = re.compile(r"""('(?:[^']|'')*'|"[^"]*")|--[^\n]*|/\*(?!M?!).*?\*/""", _FLAGS).sub
_set_names = re.compile(
    r"""(?:^|;|\bbegin\b|\bthen\b|/\*M?!\d*)\s*(?:re)?set\s+(?:(?:session|local)\s+)*([\w."$]+)""", _FLAGS
).findall
_set_config_names = re.compile(
    r"""\bset_config"?\s*\(\s*(?:'([^']*)'\s*(?:::\s*\w+\s*)?,)?""", _FLAGS
).findall
_variable_names = re.compile(
    r"""(?<![\w@'"`])@(?:([\w.$]+)|`([\w.$]+)`|'([\w.$]+)')|'(?:[^'\\]|\\.)*'""", _FLAGS
).findall
_assignment = re.compile(
    rf"\s*set\s+(?:session\s+)?([\w.]+)(?:\s*=\s*|\s+to\s+|(?<=role)\s+)"
    rf"((?:{_LITERAL})(?:\s*,\s*(?:{_LITERAL}))*)[\s;]*",
    _FLAGS | re.ASCII,
).fullmatch
_config_assignment = re.compile(
    r"\s*select\s+set_config\(\s*('[\w.]+'|%s)\s*,\s*('[^'\\%]*'|%s)\s*,\s*false\s*\)[\s;]*", _FLAGS
).fullmatch
_use = re.compile(r"\s*use\s+(?:`([^`]+)`|(\w+))[\s;]*", _FLAGS).fullmatch
_literals = re.compile(_LITERAL, _FLAGS).findall
_path_parts = re.compile(r'"((?:[^"]|"")*)"|([^\s,]+)').findall
_is_custom = re.compile(r"[\w$]+(?:\.[\w$]+)+").fullmatch
_PATTERNS = {
    TEMPORARY: r"\b(?:temp|temporary|pg_temp)\b",
    ATTACHED: r"(?:^|;)\s*(?:attach|detach)\b",
    DATABASE: r"(?:^|;)\s*use\b",
    ANYTHING: r"(?:^|;)\s*(?:discard\s+all|alter\s+session|execute\s+as)\b",
}

# For a site's source, where a statement may be in pieces.
looks_like_state = re.compile(
    r"search_path|set_config(?!\w)(?!\(\s*'pg(?:history|trigger)\.)"
    r"|(?:^|;)\s*(?:(?:re)?set\s+(?:(?:session|local)\s+)?"
    r"(?:$|[@{%]|\w+\.|(?:role|schema|authorization|time[ _]?zone|row_security)\b)"
    r"|use\s+(?:`|$|[{%]|\w+[\s;]*$)|attach\s+(?:database\b|$|['?{%])|create\s+temp|select\s+set_\w+\s*\()",
    _FLAGS,
).search


class Effect(NamedTuple):
    names: frozenset[str]  # the parts that it may change
    values: dict[str, Any] | None = None  # what it leaves them at, if that is beyond doubt


def is_custom(name: str) -> bool:
    return bool(_is_custom(name)) and not name.startswith(_FOR_TRIGGERS)


def path_of(setting: str) -> tuple[str, ...]:
    """The schemas in a value of `search_path`."""
    return tuple(quoted.replace('""', '"') or _folded(bare) for quoted, bare in _path_parts(setting))


def _folded(word: str) -> str:
    return word.encode().lower().decode()  # PostgreSQL leaves letters outside ASCII as they are


def effect_of(vendor: str, sql: str, params: Any = None) -> Effect:
    given = (
        params.values() if isinstance(params, dict) else params if isinstance(params, list | tuple) else ()
    )
    texts = tuple(str(each) if type(each) in (str, int) else None for each in given)
    return (_remembered if len(sql) < 2000 else _effect)(vendor, sql, texts)


def _effect(vendor: str, sql: str, params: tuple[str | None, ...]) -> Effect:
    sql = _without_comments(lambda match: match[1] or " ", sql)
    if values := _values(vendor, sql, params):
        return Effect(frozenset(values), values)
    names = {name for name, pattern in _PATTERNS.items() if re.search(pattern, sql, _FLAGS)}
    given = [name.replace('"', "").lower() for name in _set_names(sql)]
    for name in _set_config_names(sql):
        given += [name.lower()] if name else ["all", *(each.lower() for each in params if each)]
    names |= {_SETTINGS[name] for name in given if name in _SETTINGS}
    if vendor == "postgresql":
        names |= set(filter(is_custom, given))
    elif vendor == "mysql":
        names |= {"@" + "".join(parts).lower() for parts in _variable_names(sql) if any(parts)}
        names |= {name for name in MYSQL_VARIABLES if name in sql.lower()}
    return Effect(frozenset(names))


_remembered = lru_cache(maxsize=4096)(_effect)


def _values(vendor: str, sql: str, params: tuple[str | None, ...]) -> dict[str, Any] | None:
    """Only the forms that libraries send before every query. The server is asked about the rest."""
    if vendor == "mysql" and (match := _use(sql)):
        return {DATABASE: match[1] or match[2]}
    if vendor != "postgresql" or None in params or sql.count("%s") != len(params):
        return None
    waiting = iter(params)

    def value_of(literal: str) -> str:
        return (
            str(next(waiting))
            if literal == "%s"
            else literal[1:-1]
            if literal[0] in "'\""
            else literal.lower()
        )

    if match := _config_assignment(sql):
        name, parts = value_of(match[1]).lower(), [value_of(match[2])]
        path = path_of(parts[0])
    elif (match := _assignment(sql)) and "default" not in map(str.lower, literals := _literals(match[2])):
        name, parts = match[1].lower(), list(map(value_of, literals))
        path = tuple(parts)
    else:
        return None
    if name == "search_path":
        return {name: path}
    return {name: parts[0]} if len(parts) == 1 and (name == "role" or is_custom(name)) else None
