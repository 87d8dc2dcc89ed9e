"""What a piece of raw SQL may do. When unsure, it may write."""

import re
from functools import lru_cache
from typing import Any, NamedTuple

_READS = frozenset(
    {
        *(
            "select",
            "with",
            "values",
            "table",
            "show",
            "explain",
            "describe",
            "desc",
            "pragma",
            "set",
            "reset",
        ),
        *("declare", "fetch", "move", "close", "lock", "unlock", "listen", "unlisten", "notify", "use"),
        *("analyze", "vacuum", "checkpoint", "comment", "discard", "deallocate", "copy"),
        *("begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release", "xa", ""),
    }
)
# They run code that can write anywhere.
_OPAQUE = frozenset({"call", "do", "exec", "execute"})
# No database commits these by itself. MySQL commits before nearly everything else.
_STAY_IN_TRANSACTION = frozenset(
    {"select", "with", "insert", "update", "delete", "replace", "merge", "savepoint", "release", "show", ""}
)

_blank_out = re.compile(
    r"""'(?:[^']|'')*'|"[^"]*"|`[^`]*`|--[^\n]*|^\s*\#[^\n]*|/\*.*?\*/|(\$\w*\$).*?\1""",
    re.DOTALL | re.MULTILINE,
).sub
_first_word = re.compile(r"[\s(]*(\w*)").match
# Looked for in strings and comments too, because dialects disagree about where those end.
_has_write_word = re.compile(
    r"(?<![\w\"`])(?:(?:update|delete|merge|drop|alter)\b|(?:insert|truncate|replace)\b(?!\()|copy\b.*\bfrom\b)",
    re.DOTALL,
).search
_blank_out_locks = re.compile(r"\bfor (?:no key )?update\b").sub
_reaches_unnamed_tables = re.compile(
    r"\btruncate\b.*\bcascade\b|\bdrop\s+(?:schema|database|owned)\b|\bcommit\s+prepared\b|\bxa\s+commit\b"
    r"|\balter\s+(?:schema|role|user)\b|\breassign\s+owned\b",
    re.DOTALL,
).search
_sets_state = re.compile(
    r"set_config|\b(?:temp|temporary|pg_temp)\b|:=|\binto\s+@|\balter\s+session\b"
).search
_SET_STATE = frozenset({"set", "reset", "discard", "use", "attach", "detach", *_OPAQUE})
# What a role may see, and what its new connections are like.
_grants = re.compile(
    r"\b(?:create|alter|drop)\s+(?:schema|policy|role|user|database)\b(?<!create database)(?<!drop database)"
).search
# A function that is called for its effect, and is not one of the server's own.
_calls_function = re.compile(
    r"\s*select\s+(?:\*\s+from\s+)?(?!pg_|(?:set_config|nextval|setval|currval|lastval|version|now|count|sum|avg"
    r"|min|max|exists|coalesce|cast|current_\w+|to_reg\w+|txid_\w+)\b)[\w.]+\s*\((?!.*\bfrom\b)",
    re.DOTALL,
).match
_two_phase_step = re.compile(
    r"\s*(?:xa\s+(?:start|begin|end|prepare|commit|rollback)|prepare\s+transaction)\b"
).match
# What each is to the connection. PostgreSQL's PREPARE TRANSACTION takes the writes away from it.
_TWO_PHASE = {
    **dict.fromkeys(("start", "begin"), "begin"),
    **dict.fromkeys(("end", "prepare"), ""),
    **dict.fromkeys(("rollback", "transaction"), "rollback"),
    "commit": "commit",
}
_copies_out = re.compile(r"\s*copy\b.*\bto\s+stdout\b[^;]*$", re.DOTALL).match


class Statement(NamedTuple):
    writes: bool = False  # to the tables it names
    writes_anywhere: bool = False
    commits: bool = False
    commits_on_mysql: bool = False
    undoes: bool = False  # a rollback, whole or to a savepoint
    leaves_open: bool | None = None  # whether a transaction is open afterwards, if it says
    controls: bool = False  # begins or ends a transaction or savepoint
    sets_isolation: bool = False
    sets_autocommit: bool = False
    several: bool = False
    two_phase: bool = False
    # These may change the connection's state.
    sets_state: bool = False
    runs_code: bool = False
    defines: bool = False
    grants: bool = False


READ = Statement()
WRITE = Statement(writes=True)


# How the ORM's queries begin.
ORM_SELECTS = ('SELECT "', "SELECT `", "SELECT COUNT(", "SELECT DISTINCT ", "SELECT %s AS ", "SELECT (")


def is_plain_select(sql: str) -> bool:
    """A quick look, which spares most queries being classified."""
    if not sql.startswith("SELECT ") or ";" in sql or " FROM " not in sql or sql.startswith("SELECT * FROM "):
        return len(sql) < 2000 and _remembered(sql) == READ
    return "set_config" not in sql and "SET_CONFIG" not in sql and "@" not in sql and " INTO " not in sql


def text_of(sql: Any, connection: Any) -> str:
    if hasattr(sql, "as_string"):  # psycopg's composed SQL
        sql = sql.as_string(connection.connection)
    return sql.decode(errors="replace") if isinstance(sql, bytes) else str(sql)


def classify(sql: str) -> Statement:
    return _remembered(sql) if len(sql) < 2000 else _classify(sql)


def _classify(sql: str) -> Statement:
    text = sql.lower()
    parts = [part for part in _blank_out(" ", text).split(";") if part.strip()]
    words = [match[1] if (match := _first_word(part)) else "" for part in parts]
    steps = [_two_phase_step(part) for part in parts]
    words = [
        _TWO_PHASE[step[0].split()[-1]] if step else word for step, word in zip(steps, words, strict=True)
    ]
    searched = _blank_out_locks(" ", text) if words[:1] in (["select"], ["with"], ["declare"]) else text
    if _copies_out(text):
        searched = searched.replace("copy", "", 1)
    leaves_open = None
    for word, part in zip(words, parts, strict=True):
        if word in ("begin", "start"):
            leaves_open = True
        elif word in ("commit", "end", "abort", "rollback") and not re.search(r"\bto\b", part):
            leaves_open = bool(re.search(r"\band\s+chain\b", part))
    anywhere = not _OPAQUE.isdisjoint(words) or bool(_reaches_unnamed_tables(text))
    anywhere |= "grant" in words or "revoke" in words  # a schema is searched only by those who may use it
    creates = any(
        word == "select" and re.search(r"\binto\s", part) for word, part in zip(words, parts, strict=True)
    )
    defines = creates or not {"create", "alter", "drop", "rename"}.isdisjoint(words)
    undoes = "rollback" in words or "abort" in words
    commits = "commit" in words or "end" in words
    return Statement(
        writes=anywhere or creates or not _READS.issuperset(words) or bool(_has_write_word(searched)),
        writes_anywhere=anywhere,
        commits=commits,
        several=len(parts) > 1,
        two_phase=any(steps) or (commits and bool(re.search(r"\bcommit\s+prepared\b", text))),
        sets_autocommit="set" in words and "autocommit" in text,
        commits_on_mysql=not undoes and not _STAY_IN_TRANSACTION.issuperset(words),
        undoes=undoes,
        leaves_open=leaves_open,
        controls=undoes or leaves_open is not None or "savepoint" in words or "release" in words,
        sets_isolation="isolation" in text and not {"set", "begin", "start"}.isdisjoint(words),
        sets_state=not _SET_STATE.isdisjoint(words) or bool(_sets_state(text)),
        runs_code=not _OPAQUE.isdisjoint(words) or any(map(_calls_function, parts)),
        defines=defines,
        grants=defines and bool(_grants(text)),
    )


_remembered = lru_cache(maxsize=1024)(_classify)
