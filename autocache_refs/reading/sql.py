"""Whether the ORM's SQL depends on its tables and parameters alone, and which tables those are."""

import re
from functools import lru_cache
from typing import NamedTuple

# Anything else may read the clock, the session or a table that is not named: NOW(), RANDOM(), RawSQL.
_PURE = """
    select distinct from where and or not as on in is null true false like ilike escape between exists
    inner left outer join group by having order asc desc nulls first last limit offset case when then
    else end filter collate binary xor div s
    count sum min max avg coalesce nullif greatest least abs ceil ceiling floor round mod power sqrt sign
    lower upper length char_length concat concat_ws substr substring trim ltrim rtrim replace right
    cast text varchar char integer bigint smallint numeric decimal signed unsigned boolean real double
    precision uuid json jsonb inet host extract year month day
    json_extract json_type json_unquote json_valid json_contains json_contains_path
"""
_WORDS = frozenset(_PURE.split())

_tokens = re.compile(r"""'(?:[^']|'')*'|"([^"]*)"|`([^`]*)`|([A-Za-z_][\w$]*)|(@|--|/\*)""").finditer
_is_alias = re.compile(r"[A-Z]+\d+").fullmatch
_after_from = re.compile(r"""\b(?:FROM|JOIN)\s+((?:["`][^"`]*["`]\.?)+)""", re.IGNORECASE).findall
_comma_join = re.compile(r"""\bFROM\s+(?:["`][^"`]*["`]\.?)+(?:\s+\w+)?\s*,""", re.IGNORECASE).search


class Analysis(NamedTuple):
    impurity: str | None  # the first word that rules out caching
    tables: list[str]  # as quoted, once for each time they are read


@lru_cache(maxsize=1024)
def analyse(sql: str) -> Analysis:
    for token in _tokens(sql):
        word = token[3] or token[4]
        if word and word.lower() not in _WORDS and not _is_alias(word):
            return Analysis(word, [])
    return Analysis("," if _comma_join(sql) else None, _after_from(sql))
