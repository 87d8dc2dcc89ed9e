"""Files as people save them."""

import codecs
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from autocache_refs.references import InvalidData
from autocache_refs.references.formats import decoding
from autocache_refs.references.sources.locations import open_source
from tests.references.support import same, write

CLEAN = {"café": {"name": "café", "note": "a, b; c"}, "tea": {"name": "tea", "note": ""}}
JSON = json.dumps(CLEAN, indent=1, ensure_ascii=False)
CSV = 'name,note\ncafé,"a, b; c"\ntea,\n'


def read(folder, name, content, **options):
    return open_source(str(write(folder / name, content)), **options).read("c").records


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    for name, text in [("c.json", JSON), ("c.csv", CSV)]:
        saved = text.replace("\n", newline).encode(encoding)
        assert same(read(tmp_path, name, saved, encoding="cp1252"), CLEAN)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.json", json.dumps(list(CLEAN.values()))),
        ("c.CSV", 'Name;note\ncafé;"a, b; c"\ntea;'),
        ("c.csv", f"```csv\n{CSV}```\n"),
        ("c.tsv", "name\tnote\ncafé\ta, b; c\ntea\n"),
        ("c.csv", 'sep=;\nname;note\ncafé;"a, b; c"\ntea;\n'),
        ("c.csv", 'Drinks, by name\n\n,,\nname,note,\n\ncafé,"a, b; c",\n,,\n \nname,note,\ntea,,\n'),
        ("c.csv", 'Name\nname , note\n café , "a, b; c" \ntea , \n'),
    ],
)
def test_layouts(tmp_path, name, text):
    assert same(read(tmp_path, name, text), CLEAN)


def nested(depth):
    return '{\n"a": ' + '{"k":' * depth + "1" + "}" * depth + "}"


REFUSED = [
    ("c.json", '{"a": {},\n"b": {"a": 1},\n"\\u0061": {}}', 3, "duplicate name 'a', first on line 1"),
    ("c.json", '{"a": {"k": [{"k": 1}],\n"k": 2}}', 2, "duplicate key 'k'"),
    ("c.json", '[{"name": "a"},\n{"name": "a"}]', 2, "duplicate name 'a', first on line 1"),
    ("c.json", '[{"name": "a"},\n{"title": "b"}]', 2, 'needs a "name"'),
    ("c.json", '[\n{"name": 7}]', 2, "not text"),
    ("c.json", '{"a": {"s": "NaN ]",\n"n": [1,\nNaN]}}', 3, "NaN"),
    ("c.json", '{"a":\n{"n": 1e999}}', 2, "infinite"),
    ("c.json", '{"a":\n{"n": ' + "9" * 5000 + "}}", 2, "digits"),
    ("c.json", '{"a": {\n"s": "\\u0000"}}', 2, "NUL"),
    ("c.json", '{"a": {},\n"b\\u0000": {}}', 2, "NUL"),
    ("c.json", '{"a": {\n"s": "\\ud800"}}', 2, "surrogate"),
    ("c.json", '{"a": {},\n"' + "n" * 256 + '": {}}', 2, "limit is 255"),
    ("c.json", '{"a": {},\n"b": 5}', 2, "must be a JSON object"),
    ("c.json", '{"a":\n{"s": "' + "x" * 1_000_000 + '"}}', 2, "limit is 1,000,000"),
    ("c.json", '{"a": {},\n}', "[12]", "comma"),
    ("c.json", '{\n// note\n"a": {}}', 2, "comments"),
    ("c.json", '{"a":\n{"n": -}}', 2, "invalid JSON"),
    ("c.json", nested(65), 2, "64 levels"),
    ("c.json", nested(200_000), 2, "64 levels"),
    ("c.json", "", 1, "no JSON"),
    ("c.json", "null", 1, "expected an object"),
    ("c.json", JSON.encode("cp1252"), 2, "0xE9.*--encoding"),
    ("c.json", codecs.BOM_UTF16_LE + "{\n}".encode("utf-16-le")[:-1], 2, "UTF-16"),
    ("c.csv", "title,note\na,b\n", 1, '"name" column'),
    ("c.csv", "name,a,a\n", 1, "two columns"),
    ("c.csv", 'Title\nname,n\na,"1\n2"\na,3\n', 5, "duplicate name 'a', first on line 3"),
    ("c.csv", "name,n\na,1\nb,2.5\nTotal,3.5\n", 4, "adds up"),
    ("c.csv", "name,n\n,1\n", 2, "is empty"),
    ("c.csv", "name,n\na,1,2\n", 2, "no title"),
    ("c.csv", "name,n\na,\0\n", 2, "NUL"),
    ("c.csv", 'name,n\na,"1\nb,2\n', 2, "never closed"),
    ("c.csv", 'name,n\na,"1\nb,"2"\n', 2, "check the quotes"),
]


@pytest.mark.parametrize(("name", "content", "line", "cause"), REFUSED, ids=[case[3] for case in REFUSED])
def test_a_refusal_names_the_file_the_line_and_the_cause(tmp_path, name, content, line, cause):
    with pytest.raises(InvalidData, match=f"{name}, line {line}: .*{cause}"):
        read(tmp_path, name, content)


def test_limits(tmp_path):
    assert list(read(tmp_path, "c.json", nested(64))) == ["a"]
    with (tmp_path / "big.json").open("wb") as file:
        file.truncate(decoding.MAX_FILE_SIZE + 1)
    with pytest.raises(InvalidData, match="256 MiB"):
        open_source(file.name).read("big")
    with pytest.raises(InvalidData, match="spreadsheet"):
        read(tmp_path, "c.csv", b"PK\3\4")


@settings(max_examples=200, deadline=None, database=None)
@given(
    st.sampled_from([("c.json", JSON), ("c.csv", CSV)]),
    st.integers(0, 90),
    st.text('{}[]",:;\\\n\0a1-', max_size=4),
)
def test_damage_gives_records_or_a_message(tmp_path_factory, sample, at, inserted):
    name, text = sample
    try:
        records = read(tmp_path_factory.getbasetemp(), name, text[:at] + inserted + text[at + 1 :])
    except InvalidData as error:
        assert f"{name}, line " in str(error)
    else:
        assert all(isinstance(record, dict) for record in records.values())
