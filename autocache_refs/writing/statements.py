"""What a piece of raw SQL may do. When unsure, it may write."""

import re
from functools import lru_cache
from typing import NamedTuple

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
        *("begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release", ""),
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
    r"\btruncate\b.*\bcascade\b|\bdrop\s+(?:schema|database|owned)\b|\bcommit\s+prepared\b", re.DOTALL
).search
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
    several: bool = False


READ = Statement()
WRITE = Statement(writes=True)


def classify(sql: str) -> Statement:
    return _remembered(sql) if len(sql) < 2000 else _classify(sql)


def _classify(sql: str) -> Statement:
    text = sql.lower()
    parts = [part for part in _blank_out(" ", text).split(";") if part.strip()]
    words = [match[1] if (match := _first_word(part)) else "" for part in parts]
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
    undoes = "rollback" in words or "abort" in words
    commits = "commit" in words or "end" in words
    return Statement(
        writes=anywhere or not _READS.issuperset(words) or bool(_has_write_word(searched)),
        writes_anywhere=anywhere,
        commits=commits,
        several=len(parts) > 1,
        commits_on_mysql=not undoes and not _STAY_IN_TRANSACTION.issuperset(words),
        undoes=undoes,
        leaves_open=leaves_open,
        controls=undoes or leaves_open is not None or "savepoint" in words or "release" in words,
        sets_isolation="isolation" in text and not {"set", "begin", "start"}.isdisjoint(words),
    )


_remembered = lru_cache(maxsize=1024)(_classify)
