"""Workbooks, YAML and JSON Lines, and what is skipped in a folder."""

import datetime
import io
import json
import sys
import zipfile

import openpyxl
import pytest
import yaml
from django.core.management import CommandError
from hypothesis import given, settings
from hypothesis import strategies as st

from autocache_refs.references import InvalidData
from autocache_refs.references.formats import decoding
from tests.references.support import run, same, write
from tests.references.test_input import CLEAN, read

LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in CLEAN.values())
YAML = "café:\n  name: café\n  note: a, b; c\ntea: {name: tea, note: ''}\n"
ROWS = [["name", "note"], ["café", "a, b; c"], ["tea"]]


def workbook(edit=lambda book: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(book)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def rewritten(data, old, new, method=zipfile.ZIP_DEFLATED):
    """For what openpyxl will not write."""
    saved = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as before, zipfile.ZipFile(saved, "w", method) as after:
        assert any(old in before.read(name) for name in before.namelist())
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new))
    return saved.getvalue()


def hide_the_first(book):
    book.worksheets[0].sheet_state = "hidden"
    book.active = 1


BOOK = workbook(data=ROWS)
LAYOUTS = {
    "lines.jsonl": LINES,
    "windows.ndjson": ("\ufeff" + LINES.replace("\n", "\r\n\r\n\ufeff")).encode("utf-16-le"),
    "list.jsonl": json.dumps(list(CLEAN.values()), indent=1),
    "object.jsonl": json.dumps(CLEAN),
    "fenced.jsonl": f"```jsonl\n{LINES}```\n",
    "fenced.json": f"\n```json\n{json.dumps(CLEAN)}\n```",
    "mapping.yaml": YAML,
    "windows.YML": YAML.replace("\n", "\r\n").encode("utf-16"),
    "list.yaml": yaml.safe_dump(list(CLEAN.values())),
    "documents.yaml": yaml.safe_dump_all(CLEAN.values(), explicit_start=True) + "---\n",
    "plain.xlsx": BOOK,
    "titled.xlsx": workbook(
        empty=[],
        cover=[["Drinks"]],
        data=[["Name"], [], *([None, *row] for row in ROWS[:2]), [" "], [None, " tea "]],
    ),
    "named.xlsx": workbook(other=[["name"], ["x"]], C=ROWS),
    "hidden.xlsx": workbook(hide_the_first, old=[["name"], ["x"]], data=ROWS),
    "dimensions.xlsx": rewritten(BOOK, b'ref="A1:B3"', b'ref="A1:A1"'),
}


@pytest.mark.parametrize("case", LAYOUTS)
def test_every_format_gives_the_same_records(tmp_path, case):
    assert same(read(tmp_path, "c." + case.partition(".")[2], LAYOUTS[case]), CLEAN)


def test_a_line_ends_only_at_a_line_feed(tmp_path):
    assert read(tmp_path, "c.jsonl", '{"name": "a", "s": "1\u20282"}')["a"]["s"] == "1\u20282"


def test_cells_become_the_text_that_csv_would_hold(tmp_path):
    cells = {
        "12": 12.0,
        "0.3": 0.1 + 0.2,
        "0.0000001": 1e-7,
        "5400000000": 5_400_000_000,
        "TRUE": True,
        "2024-03-15": datetime.date(2024, 3, 15),
        "2024-03-15 09:30:00": datetime.datetime(2024, 3, 15, 9, 30),
        "09:30:00": datetime.time(9, 30),
        "26:00:05": datetime.timedelta(hours=26, seconds=5),
        "a\nb": "a_x000D_\nb",
    }

    def pad(book):
        book.active["A2"].number_format = "000"

    data = workbook(pad, data=[["name", *range(len(cells))], [7, *cells.values()]])
    assert same(read(tmp_path, "c.xlsx", data), {"007": {"name": "007", **dict(enumerate(cells))}})


def test_a_formula_gives_its_saved_result(tmp_path):
    data = workbook(data=[["name", "n"], ["a", "=1+1"]])
    with pytest.raises(InvalidData, match="line 2: the formula in B2 has no result"):
        read(tmp_path, "c.xlsx", data)
    sheet = zipfile.ZipFile(io.BytesIO(data)).read("xl/worksheets/sheet1.xml")
    cell = sheet[sheet.index(b'<c r="B2"') : sheet.rindex(b"</c>")]
    for saved, text in [(b"><f>1+1</f><v>2</v>", "2"), (b' t="str"><f>""</f><v></v>', "")]:
        assert read(tmp_path, "c.xlsx", rewritten(data, cell, b'<c r="B2"' + saved))["a"]["n"] == text


def test_yaml_values_are_what_was_typed(tmp_path):
    text = """
        no: &base {day: 2024-03-15, at: 12:30, zip: 01234, 1.10: 1.0, on: yes,
          none: ~, small: 1e-05, hash: 12e3}
        404: {zip: '5', <<: *base, copy: *base}
    """
    base = {"day": "2024-03-15", "at": "12:30", "zip": "01234", "1.10": 1.0, "on": True, "none": None}
    base |= {"small": 0.00001, "hash": "12e3"}
    found = read(tmp_path, "c.yaml", text)
    assert same(found["no"], base) and found["404"] == {**base, "zip": "5", "copy": base}


TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=8)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=150, deadline=None, database=None, derandomize=True)
@given(VALUES)
def test_what_pyyaml_writes_loads_back(tmp_path_factory, value):
    records = {"a": {"v": value}, "b": {"again": value}}
    assert same(
        read(tmp_path_factory.getbasetemp(), "c.yaml", yaml.safe_dump(records, sort_keys=False)), records
    )


LAUGHS = "a:\n  k0: &k0 [x, x]\n" + "".join(f"  k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(20))
MERGES = "a: &k0 {x: 1}\n" + "".join(f"k{n}: &k{n + 1} {{<<: [{f'*k{n}, ' * 9}]}}\n" for n in range(20))
REFUSED = [
    ("c.jsonl", '{"name": "a"}\n\n{"name": "a"}', "line 3: duplicate name 'a', first on line 1"),
    ("c.jsonl", '{"name": "a"}\n{"name": "b", "k": 1, "k": 2}', "line 2: duplicate key 'k', first on line 2"),
    ("c.jsonl", '{"name": "a"}\n{"name": "b', "line 2: invalid JSON"),
    ("c.jsonl", '{"name": "a"}\n{"name": "b", "n": NaN}', "line 2: .*NaN"),
    ("c.jsonl", '{"name": "a"}\n{}', 'line 2: .*needs a "name"'),
    ("c.yaml", "a: {}\nb: {}\na: {}", "line 3: duplicate name 'a', first on line 1"),
    ("c.yaml", "a:\n  k: 1\n  'k': 2", "line 3: duplicate key 'k'"),
    ("c.yaml", "a: {}\nb:\n  k: 1\n  n: [.nan]", "line 4: record 'b': NaN"),
    ("c.yaml", "- name: a\n- title: b", 'line 2: .*needs a "name"'),
    ("c.yaml", "a:\n  k: !!python/name:math.pi", "line 2: the tag 'python/name"),
    ("c.yaml", "a:\n  k: !!set {x}", "line 2: the tag 'set'"),
    ("c.yaml", "a:\n  k: !!int x", "line 2: 'x' is not a valid int"),
    ("c.yaml", "a:\n  [k]: 1", "line 2: a key must be text"),
    ("c.yaml", "a: &a\n  k: *a", "line 2: .*inside its own"),
    ("c.yaml", "a:\n  <<: 1", "line 2: << takes a mapping"),
    ("c.yaml", LAUGHS, r"line \d+: its aliases"),
    ("c.yaml", MERGES, r"line \d+: its aliases"),
    ("c.yaml", "a:\n  k: " + "[" * 100_000, "line 2: .*nesting"),
    ("c.yaml", "a:\n  k: " + "[" * 99 + "]" * 99, "line 2: .*64 levels"),
    ("c.yaml", "a:\n  k: " + "9" * 5000, "line 2: .*1,000 digits"),
    ("c.yaml", "a:\n\tk: 1", "line 2: .*not tabs"),
    ("c.yaml", "a:\n  k:\xa01\n  m: 2", "line 3: .*line 2 has a no-break space"),
    ("c.yaml", "a:\n  k: \x07", "line 2: invalid YAML"),
    ("c.yaml", "# nothing", "line 1: there is no YAML"),
    (
        "c.xlsx",
        workbook(data=[*ROWS, [], ["tea"]]),
        "sheet 'data', line 5: duplicate name 'tea', first on line 3",
    ),
    ("c.xlsx", workbook(data=[*ROWS, ["x", "#REF!"]]), "line 4: the cell B4 holds the error"),
    ("c.xlsx", workbook(one=ROWS, two=ROWS), "'one' and 'two' hold records; call one 'c'"),
    ("c.xlsx", workbook(data=[["title"], ["x"]]), '"name" column'),
    ("c.xlsx", BOOK[:-40], "cut short"),
    ("c.xlsx", b"\xd0\xcf\x11\xe0", "password"),
    ("c.xlsx", rewritten(BOOK, b"</sheetData>", b""), "damaged"),
    ("c.xlsx", rewritten(BOOK, b"<worksheet", b'<!DOCTYPE w [<!ENTITY e "x">]><worksheet'), "DOCTYPE"),
    ("c.xlsx", rewritten(BOOK, b"tea", b"tea", zipfile.ZIP_BZIP2), "compressed in a way"),
]


@pytest.mark.parametrize(("name", "content", "cause"), REFUSED, ids=[case[2] for case in REFUSED])
def test_a_refusal_names_the_place_and_the_cause(tmp_path, name, content, cause):
    with pytest.raises(InvalidData, match=f"{name}.*{cause}"):
        read(tmp_path, name, content)


def test_the_limit_on_size_holds_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_FILE_SIZE", 200_000)
    padded = rewritten(BOOK, b"<sheetData>", b"<sheetData>" + b" " * 200_000)
    with pytest.raises(InvalidData, match="once decompressed: larger than the limit"):
        read(tmp_path, "c.xlsx", padded)
    names = [[f"r{number}"] for number in range(100)]
    for rows in (
        [["name", "t" * 30_000], *names],
        [["name"], *({"A": name, "XFD": " "} for (name,) in names)],
    ):
        with pytest.raises(InvalidData, match="written out: larger than the limit"):
            read(tmp_path, "c.xlsx", workbook(data=rows))


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("c.xlsx", "openpyxl", "xlsx"), ("c.yml", "yaml", "yaml")]
)
def test_a_missing_library_names_the_extra(rows, tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InvalidData, match=rf"django-autocache-refs\[{extra}\]"):
        read(tmp_path, name, "")
    with pytest.raises(CommandError, match=rf"(?s)has no categories.*django-autocache-refs\[{extra}\]"):
        run("refresh_categories", "--source", tmp_path)


def test_a_url_may_name_any_format(rows, site):
    site.pages["/drinks.xlsx"] = BOOK
    run("refresh_categories", "--source", f"{site.url}/drinks.xlsx")
    assert same(rows.fetch_category("drinks"), CLEAN)


def test_what_a_folder_skips_is_named_with_the_reason(rows, tmp_path):
    skipped = {
        "birds.xlsx": "birds.json holds the same category",
        "~$birds.xlsx": "the lock of a file that is open",
        "notes.txt": "its name does not end in",
        "legacy/fish.json": "no file holds the current forms of 'fish'",
        "tool.yml": "must be a JSON object",
    }
    for name in [*skipped, ".lock", "old/birds.json"]:
        write(tmp_path / name, "strict: true")
    write(tmp_path / "birds.json", {"wren": {}})
    write(tmp_path / "legacy/birds.yaml", "wren: {call: trill}")
    write(tmp_path / "drinks.xlsx", BOOK)
    lines = [
        line for line in run("refresh_categories", "--source", tmp_path).splitlines() if "kipped" in line
    ]
    skipped["old"] = "it is a folder"
    assert len(lines) == len(skipped)
    for name, reason in skipped.items():
        assert any(f"{tmp_path / name}" in line and reason in line for line in lines), name
    assert rows.fetch_all_categories() == {"birds": {"wren": {}}, "drinks": CLEAN}
    assert rows.get_legacy_json("birds") == {"wren": {"call": "trill"}}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("birds.xlsx", workbook(data=[["title"]])),
        ("fish.yaml", "a: {"),
        ("fish.yaml", "{a: {}, b: {}, c: 1}"),
    ],
    ids=["a category's file", "syntax", "one bad record"],
)
def test_a_damaged_file_in_a_folder_is_a_failure(birds, tmp_path, name, content):
    write(tmp_path / name, content)
    with pytest.raises(CommandError, match="1 of 1 failed"):
        run("refresh_categories", "--source", tmp_path)
