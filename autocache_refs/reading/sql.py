"""Whether the ORM's SQL depends on its tables and parameters alone, and which tables those are."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

# Anything else may read the clock, the session or a table that is not named: NOW(), RANDOM(), RawSQL.
_PURE = """
    select distinct from where and or not as on in is null true false like ilike escape between exists
    inner left outer join group by having order asc desc nulls first last limit offset case when then
    else end filter collate binary xor div s union intersect except all any subquery qualify qualify_mask
    over partition rows range unbounded preceding following current row exclude ties no others regexp
    count sum min max avg coalesce nullif greatest least abs ceil ceiling floor round mod power sqrt sign
    stddev_pop stddev_samp var_pop var_samp bool_and bool_or bit_and bit_or bit_xor any_value
    array_agg string_agg jsonb_agg group_concat separator
    rank dense_rank row_number percent_rank cume_dist ntile lag lead first_value last_value nth_value
    exp ln log pi acos asin atan atan2 cos cot sin tan degrees radians bitxor
    lower upper length char_length concat concat_ws substr substring trim ltrim rtrim replace right
    lpad rpad repeat reverse strpos instr ascii chr ord unicode md5 sha1 sha2 regexp_like
    cast text varchar char integer bigint smallint numeric decimal signed unsigned boolean real double
    precision float uuid json jsonb inet host bytea date time timestamp datetime interval with without
    at zone extract year month day hour minute second microsecond week quarter dow isodow isoyear
    date_trunc dayofweek weekday yearweek date_format convert_tz makedate timestampdiff time_to_sec
    django_date_extract django_date_trunc django_datetime_extract django_datetime_trunc
    django_datetime_cast_date django_datetime_cast_time django_time_extract django_time_trunc
    django_time_diff django_timestamp_diff django_format_dtdelta
    json_extract json_type json_unquote json_valid json_contains json_contains_path json_object json_array
    jsonb_build_object jsonb_build_array array array_length
    to_tsvector plainto_tsquery phraseto_tsquery websearch_to_tsquery to_tsquery setweight ts_rank
    ts_rank_cd regconfig tsvector tsquery
"""
_WORDS = frozenset(_PURE.split())

_tokens = re.compile(
    r"""'(?:[^']|'')*'|(?:"[^"]*"|`[^`]*`)(\s*\()?|([A-Za-z_][\w$]*)|((?<![@<])@(?![>@ ])|@@\w|--|/\*|;)"""
).finditer
_is_alias = re.compile(r"[A-Z]+\d+").fullmatch
_after_from = re.compile(r"""\b(?:FROM|JOIN)\s+((?:["`][^"`]*["`]\.?)+)""", re.IGNORECASE).findall
_comma_join = re.compile(r"""\bFROM\s+(?:["`][^"`]*["`]\.?)+(?:\s+\w+)?\s*,""", re.IGNORECASE).search
_blank_extracts = re.compile(r"\bEXTRACT\(\w+ FROM ", re.IGNORECASE).sub
# A date or time that is made from one of these words is the present one.
_is_clock_word = re.compile(r"\s*(now|today|tomorrow|yesterday)\b", re.IGNORECASE).match
_makes_dates = re.compile(r"::(?:date|time)|\b(?:date|time|datetime|timestamp)\s*['(]", re.IGNORECASE).search
_literals = re.compile(r"'((?:[^']|'')*)'").findall


class Analysis(NamedTuple):
    impurity: str | None  # the first word that rules out caching
    tables: list[str]  # as quoted, once for each time they are read


@lru_cache(maxsize=1024)
def analyse(sql: str, aliases: frozenset[str] = frozenset()) -> Analysis:
    """`aliases` are the names that the query gives its tables."""
    for token in _tokens(sql):
        word = token[0] if token[1] else token[2] or token[3]  # the first is a call of a quoted name
        if word and word.lower() not in _WORDS and not (_is_alias(word) or word in aliases):
            return Analysis(word, [])
    sql = _blank_extracts("EXTRACT(", sql)
    return Analysis("," if _comma_join(sql) else None, _after_from(sql))


def names_the_clock(sql: str, params: Sequence[object]) -> str | None:
    texts = (each for each in (*params, *(_literals(sql) if "'" in sql else ())) if isinstance(each, str))
    return "the text 'now' as a time" if any(map(_is_clock_word, texts)) and _makes_dates(sql) else None
