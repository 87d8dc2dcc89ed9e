"""Reading the SQL of a trigger, function or view. It errs towards finding more than is there."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

from autocache_refs.schema.catalogue.facts import (
    ANY_COLUMN,
    DELETE,
    INSERT,
    RUN,
    UPDATE,
    WRITES,
    Effects,
    Event,
    short_name,
)

_NAME = r'"(?:[^"]|"")*"|`(?:[^`]|``)*`'
_WORD_OR_SIGN = r"\w[\w$]*|:=|\S"
_TOKENS = {
    "postgresql": rf"(?P<skip>--[^\n]*|/\*.*?\*/)|(?P<text>e'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'"
    rf"|(?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag))|{_NAME}|{_WORD_OR_SIGN}",
    # SQLite takes a string for a name wherever it expects one.
    "sqlite": rf"(?P<skip>--[^\n]*|/\*.*?\*/)|(?P<text>(?!))|'(?:[^']|'')*'|\[[^\]]*\]"
    rf"|{_NAME}|{_WORD_OR_SIGN}",
    "mysql": r"(?P<skip>(?:--\s|\#)[^\n]*|/\*(?!m?!).*?\*/)|(?P<text>'(?:[^'\\]|\\.|'')*')"
    rf"|{_NAME}|{_WORD_OR_SIGN}",
    # For when it is not certain where strings and comments end.
    "literally": rf"(?P<skip>(?!))|(?P<text>(?!))|`(?:[^`]|``)*`|(?![\"']){_WORD_OR_SIGN}",
}
_QUOTES = "\"`'["

# For each verb: what it does to the tables that follow it, and the words that end them.
_VERBS: dict[str, tuple[tuple[str, ...], set[str]]] = {
    "insert": ((INSERT,), {"(", "values", "value", "select", "set", "default", "with"}),
    "replace": ((INSERT, DELETE), {"(", "values", "value", "select", "set", "default", "with"}),
    "update": ((UPDATE,), {"set"}),
    "delete": ((DELETE,), {"where", "returning"}),
    "merge": ((INSERT, UPDATE, DELETE), {"using"}),
    **dict.fromkeys(("truncate", "refresh", "copy", "alter", "drop"), (WRITES, set())),
}
_DYNAMIC = {"execute", "dblink", "dblink_exec", "dblink_send_query", "query_to_xml"}
# Code within code, and DDL that makes more of it.
_OPAQUE = {("do", "'"), ("do", "language"), ("partition", "of"), ("attach", "partition")}
_OPAQUE |= {(verb, what) for verb in ("create", "replace") for what in ("view", "rule")}


def tokens(sql: str, dialect: str) -> list[str]:
    """In lower case. A quoted name keeps its opening quote, so that it is not taken for a keyword."""
    return [
        "'" if match["text"] else match[0][:-1] if match[0][0] in _QUOTES and len(match[0]) > 1 else match[0]
        for match in re.finditer(_TOKENS[dialect], sql.lower(), re.DOTALL)
        if not match["skip"]
    ]


def names_in(words: list[str]) -> set[str]:
    found = (word[1:].replace(word[0] * 2, word[0]) if word[0] in _QUOTES else word for word in words)
    return {short_name(word) for word in found if len(word) > 1 or word.isalnum() or word == "_"}


def effects_of(sql: str | None, dialect: str) -> Effects:
    if sql is None:
        return Effects(anywhere=True, assigns={ANY_COLUMN})
    words = tokens(sql, dialect)
    effects = _effects(words)
    if dialect == "postgresql":  # the others have no dynamic SQL in triggers and functions
        present = set(words)
        effects.anywhere = (
            not _DYNAMIC.isdisjoint(present)
            or ("cascade" in present and not present.isdisjoint(("truncate", "drop")))
            or any(pair in _OPAQUE for pair in pairwise(words))
        )
    # MySQL's strings depend on the sql_mode, and PostgreSQL's comments nest.
    if dialect == "mysql" or re.search(r"/\*(?:(?!\*/).)*/\*", sql, re.DOTALL):
        effects.add(_effects(tokens(sql, "literally")))
        effects.anywhere |= dialect == "postgresql" and any(word in sql.lower() for word in _DYNAMIC)
    return effects


def _effects(words: list[str]) -> Effects:
    effects = Effects({(name, RUN) for name in names_in(words)})
    statement: list[str] = []
    for word in (*words, ";"):
        if word != ";":
            statement.append(word)
            continue
        effects.events.update(_written(statement))
        effects.assigns.update(_assigned(statement))
        statement = []
    return effects


def _written(statement: list[str]) -> Iterator[Event]:
    for at, word in enumerate(statement):
        if word not in _VERBS or (statement[at + 1 : at + 2] == ["("] and word != "update"):
            continue
        kinds, ends = _VERBS[word]
        if word == "insert" and "update" in statement[at:]:
            kinds = (INSERT, UPDATE)
        # The first word is always taken, since some that end the list are also allowed as names.
        start = at + 2 + (statement[at + 1 : at + 2] in (["into"], ["from"]))
        if statement[at + 1 : at + 2] != ["set"]:  # as in an upsert, whose table came earlier
            names = names_in([*statement[at + 1 : start], *_up_to(ends, statement[start:])])
            yield from ((name, kind) for name in names for kind in kinds)


def _up_to(ends: set[str], words: list[str]) -> Iterator[str]:
    depth = 0
    for word in words:
        if depth <= 0 and word in ends:
            return
        depth += (word == "(") - (word == ")")
        yield word


def _assigned(statement: list[str]) -> Iterator[str]:
    """The columns of NEW that a statement may set."""
    words = ["", *(word.lstrip('"`') or word for word in statement), "", "", ""]
    receives = False  # whether the names here are being given values, by INTO or as a procedure's arguments
    for at, word in enumerate(words[:-3]):
        if word == "call" or (
            word == "into" and words[at - 1] not in ("insert", "merge", "replace", "ignore")
        ):
            receives = True
        elif word in ("from", "where"):
            receives = False
        elif word == "return" and words[at + 1 : at + 3] not in (["new", ""], ["old", ""], ["null", ""]):
            yield ANY_COLUMN
        elif word in ("new", "old") and words[at + 1] == ".":
            compared = words[at - 1] in ("if", "elsif", "elseif", "when", "where", "and", "or", "not", "(")
            looped = words[at - 1] in ("for", "foreach")
            if receives or looped or (words[at + 3] in (":=", "=", "[", ".") and not compared):
                yield words[at + 2]
        elif word in ("new", "old") and (
            receives or words[at + 1] in (":=", "=") or words[at - 1] in ("for", "foreach")
        ):
            yield ANY_COLUMN


# What may come before a bracket in a view of MySQL's or SQLite's, and gives the same result every time.
_PURE = frozenset(
    """
    all and any as between by case distinct else except exists filter from having in intersect is join like
    limit materialized not on or over recursive select some then union using values when where with xor
    binary cast char character convert decimal double float int integer nchar numeric varchar avg bit_and
    bit_or bit_xor count group_concat max min std stddev stddev_pop stddev_samp string_agg sum total var_pop
    var_samp variance cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank
    row_number coalesce greatest if ifnull iif isnull least nullif nvl typeof abs acos asin atan atan2 ceil
    ceiling cos degrees exp floor ln log log10 log2 mod pi pow power radians round sign sin sqrt tan trunc
    truncate ascii char_length character_length concat concat_ws crc32 elt field find_in_set format glob hex
    instr lcase left length locate lower lpad ltrim md5 mid octet_length position printf quote regexp
    regexp_instr regexp_like regexp_replace regexp_substr repeat replace reverse right rpad rtrim sha sha1
    sha2 space strcmp substr substring substring_index trim ucase unhex unicode upper adddate addtime date
    date_add date_format date_sub datediff datetime day dayofmonth dayofweek dayofyear extract from_days
    hour interval julianday last_day makedate minute month quarter sec_to_time second str_to_date strftime
    subdate time time_to_sec timediff timestamp timestampadd timestampdiff to_days unixepoch week weekday
    year yearweek
    """.split()  # noqa: SIM905
)
_CHANGING = frozenset(
    "current_date current_role current_time current_timestamp current_user localtime localtimestamp "  # noqa: SIM905
    "sysdate utc_date utc_time utc_timestamp".split()
)
_SQLITE_CLOCK = re.compile(
    r"""['"]now['"]|\b(?:date|time|datetime|julianday|unixepoch)\s*\(\s*(?:'subsec\w*'\s*)?\)"""
    r"|\bstrftime\s*\(\s*'[^']*'\s*\)",
    re.IGNORECASE,
)


_NEVER_WRITE = _PURE | {
    "set_config",
    "now",
    "statement_timestamp",
    "date_trunc",
    "array",
    "array_agg",
    "convert_tz",
    "version",
}
# These report on the statement before, so nothing may be asked in between.
_NEVER_WRITE |= {"found_rows", "row_count", "last_insert_id"}
_called = re.compile(r"""\(\s*["`]?(\w+)""").findall  # in reversed SQL, where a bracket is quick to find


def _unknown_calls(sql: str) -> bool:
    names = (name[::-1].lower() for name in set(_called(sql[::-1])))
    return any(name not in _NEVER_WRITE and not name.startswith(("pg_", "json")) for name in names)


_remembered_calls = lru_cache(maxsize=1024)(_unknown_calls)


def unknown_calls(sql: str) -> bool:
    """Whether the SQL may call a function of the site's own."""
    return "(" in sql and (_remembered_calls(sql) if len(sql) < 4000 else _unknown_calls(sql))


def unsteady_call(sql: str, dialect: str, start: int = 0) -> str | None:
    """Something in a view of MySQL's or SQLite's that is not known to give the same result every time."""
    words = tokens(sql, dialect)[start:]
    if dialect == "sqlite" and (clock := _SQLITE_CLOCK.search(sql)):
        return clock[0]
    if "@" in words:
        return "a variable"
    for at, word in enumerate(words):
        if word in _CHANGING:
            return word
        if words[at + 1 : at + 2] != ["("] or word in _PURE or word.startswith(("json", "st_")):
            continue
        closing = words.index(")", at) if ")" in words[at:] else at
        names_columns = words[closing + 1 : closing + 3] in (
            ["as", "("],
            ["as", "materialized"],
            ["as", "not"],
        )
        if not names_columns and (name := next(iter(names_in([word])), None)) and name[0] != ":":
            return f"{name}()"
    return None
