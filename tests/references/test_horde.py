"""Horde's conversion rules, on records of our own."""

import json

import pytest
from django.core.management import CommandError

from autocache_refs.references import FileSystemBackend, InvalidData
from autocache_refs.references.horde.groups import text_model_group
from autocache_refs.references.sources.locations import open_source
from tests.references.support import run, same, write

CONFIG = {
    "files": [
        {"path": "a.bin", "sha256sum": "ab", "content_hash": "cd", "file_type": "vae"},
        {"path": "a.yaml"},
        {"path": "civitai.bin"},
    ],
    "download": [{"file_name": "a.bin", "file_url": "https://example.org/a"}],
}
FIRST = {"file_name": "a.bin", "file_url": "https://example.org/a", "sha256sum": "ab", "content_hash": "cd"}
FIRST |= {"file_purpose": "vae", "known_slow_download": False}
TABLE = """name,parameters_bn,display_name,url,style,tags,instruct_format,settings
lab/Tiny_Chat-2,9,,,,,,
solo,3.5,Solo,,,,,
lab/Tiny_Chat-2,2.5,,https://example.org/t,chat,"story, code", Plain,"{""top_p"": 1.0}"
"""


def convert(folder, file, content):
    write(folder / file, content)
    source = open_source(str(folder), "horde-legacy")
    (category,) = source.names()
    return category, *source.read(category)


def test_most_categories(tmp_path):
    old = {"key": {"version": "1", "name": "edge", "type": "control_edge", "style": "x", "config": CONFIG}}
    _, records, legacy = convert(tmp_path, "controlnet.json", old)
    second = {"file_name": "civitai.bin", "file_url": "", "sha256sum": "FIXME", "known_slow_download": True}
    expected = {
        "record_type": "controlnet",
        "name": "edge",
        "version": "1",
        "metadata": {"schema_version": "2.1.0"},
        "config": {"download": [FIRST, second]},
        "model_classification": {"domain": "image", "purpose": "auxiliary_or_patch"},
        "controlnet_style": "control_edge",
    }
    assert same(records, {"key": expected}) and same(legacy, old)


def test_image_generation(tmp_path):
    old = {"name": "p", "baseline": "stable diffusion 2 512", "type": "ckpt", "inpainting": False}
    old |= {"available": True, "style": "ink", "config": CONFIG}
    category, records, _ = convert(tmp_path, "stable_diffusion.json", {"p": old})
    second = {"file_name": "civitai.bin", "file_url": "", "known_slow_download": True}
    expected = {"name": "p", "config": {"download": [FIRST, second]}, "baseline": "stable_diffusion_2_512"}
    expected |= {"tags": [], "showcases": [], "trigger": [], "nsfw": False, "style": "ink"}
    assert category == "image_generation" and same(records, {"p": expected})


def test_text_generation(tmp_path):
    write(tmp_path / "legacy/db.json", {})
    category, records, legacy = convert(tmp_path / "legacy", "models.csv", TABLE)
    assert (category, list(records)) == ("text_generation", ["lab/Tiny_Chat-2", "solo"])
    tiny = records["lab/Tiny_Chat-2"]
    assert (tiny["parameters"], tiny["tags"], tiny["display_name"]) == (2_500_000_000, ["story", "code"], "")
    assert same([tiny["settings"], tiny["instruct_format"]], [{"top_p": 1.0}, " Plain"])
    assert list(legacy)[:3] == ["lab/Tiny_Chat-2", "aphrodite/lab/Tiny_Chat-2", "koboldcpp/Tiny_Chat-2"]
    assert legacy["koboldcpp/Tiny_Chat-2"]["tags"] == ["2B", "chat", "code", "story"]
    assert legacy["lab/Tiny_Chat-2"]["display_name"] == "Tiny Chat 2"
    assert (legacy["koboldcpp/solo"]["tags"], legacy["solo"]["style"]) == (["4B"], "generalist")
    (tmp_path / "legacy/db.json").unlink()
    assert same(FileSystemBackend(tmp_path).get_legacy_json(category), legacy)
    assert list(convert(tmp_path / "published", "db.json", legacy)[1]) == list(records)


def test_an_empty_list_is_an_empty_category(tmp_path):
    assert convert(tmp_path, "lora.json", "[\r\n]\r\n") == ("lora", {}, {})


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("models.csv", "name,parameters_bn\na,big", "number of billions"),
        ("models.csv", "name,parameters_bn\na,nan", "number of billions"),
        ("models.csv", "name;parameters_bn\na;1,500", "ambiguous"),
        ("models.csv", "name,parameters_bn,settings\na,1,{", "settings cell"),
        ("clip.json", '{\n"a": {"config": {"files": [{}]}}}', "config.files"),
    ],
)
def test_bad_legacy_records(tmp_path, file, content, cause):
    with pytest.raises(InvalidData, match=f"{file}, line 2: record 'a': .*{cause}"):
        convert(tmp_path, file, content)


def test_a_sites_own_converter(tmp_path, configure):
    configure(REFERENCES={"CONVERTERS": {"birds": lambda old: {"song": old.pop("call")}}})
    _, records, legacy = convert(tmp_path, "birds.json", {"crow": {"call": "caw"}})
    assert (records, legacy) == ({"crow": {"song": "caw"}}, {"crow": {"call": "caw"}})
    with pytest.raises(InvalidData, match=r"line 2: record 'crow'.*KeyError"):
        convert(tmp_path, "birds.json", {"crow": {}})


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("lab/Finch-7B-Instruct-v0.2", "Finch"),
        ("koboldcpp/Finch-1.5b-chat-Q4_K_M", "Finch"),
        ("aphrodite/lab/2.1-Finch_2-GGUF-fp16", "Finch_2-fp16"),
        ("lab/Flock-8x22B", "Flock-8x2"),
        ("lab/Finch-Code-Chat-2407", "Finch-Chat"),
        ("lab/Finch-preview-Thinking-08-2024", "Finch-preview"),
        ("lab/Finch_Chat-v2.x", "Finch_Chat-v2.x"),
        ("lab/deep/Finch-3Beta", "deep/Finch-3Beta"),
        ("lab/7B-v1", "7B-v1"),
    ],
)
def test_text_model_groups(tmp_path, name, group):
    assert text_model_group(name) == group
    assert (
        convert(tmp_path, "models.csv", f"name,parameters_bn\n{name},1")[1][name]["text_model_group"] == group
    )


def test_a_text_model_keeps_its_newer_fields(tmp_path):
    newer = {"context_window": {"maximum_tokens": 9}, "interaction_modes": {"chat": {}}, "capabilities": {}}
    cells = ";".join(map(json.dumps, newer.values()))
    _, records, legacy = convert(
        tmp_path, "models.csv", f"name;parameters_bn;{';'.join(newer)}\na;1;{cells}\nb;1"
    )
    again = convert(tmp_path / "published", "db.json", legacy)[1]
    for forms in (records, legacy, again):
        assert newer.items() <= forms["a"].items() and not newer.keys() & forms["b"].keys()
    assert again["a"]["text_model_group"] == "a"
    with pytest.raises(InvalidData, match=r"capabilities cell.*must be a JSON object"):
        convert(tmp_path, "models.csv", "name,parameters_bn,capabilities\na,1,[]")


@pytest.mark.parametrize("file", ["stable_diffusion.json", "esrgan.json", "db.json"])
def test_every_record_keeps_its_newer_fields(tmp_path, file):
    newer = {"licensing": {"license_expression": "MIT"}, "metadata": {"created_at": 5}}
    config = {"embedded_component_hashes": {"vae": "ab"}}
    record = convert(tmp_path, file, {"a": {"name": "a", **newer, "config": config}})[1]["a"]
    assert newer.items() <= record.items() and record["config"] == {"download": [], **config}


@pytest.mark.parametrize("table", ["lab/a,7\r\n", "lab/a,7,x\n", "", "name,parameters_bn\n"])
def test_a_table_without_a_header_or_rows_gives_way_to_db_json(tmp_path, table):
    write(tmp_path / "models.csv", table)
    records = convert(tmp_path, "db.json", {"lab/a": {"name": "lab/a", "parameters": 6, "style": "ink"}})[1]
    assert (records["lab/a"]["parameters"], records["lab/a"]["style"]) == (6, "ink")


def test_a_table_of_names_and_sizes_needs_no_header(tmp_path):
    write(tmp_path / "db.json", {})
    records = convert(tmp_path, "models.csv", "lab/a,7\nb,0.5\n")[1]
    assert {name: record["parameters"] for name, record in records.items()} == {"lab/a": 7e9, "b": 5e8}


@pytest.mark.parametrize("leftover", [{}, {"p": {"name": "p", "type": "ckpt"}}])
def test_a_checkout_loads_without_its_side_files(rows, tmp_path, configure, leftover):
    configure(REFERENCES={"CONVERTERS": {"birds": dict}})
    model = {"p": {"name": "p"}}
    categories = {
        "stable_diffusion.json": model,
        "ti.json": {},
        "own.json": model,
        "birds.json": {"crow": {}},
    }
    beside = {
        "db.json": leftover,
        "diffusers.json": model,
        "clip.schema.json": {"$defs": {}, "properties": {}, "type": "object"},
        "package.json": {"name": "tools", "scripts": {}},
        "dates.json": {"p": {"added": 5}},
        "downloads.csv": "day,count\n1,2",
    }
    for name, content in (categories | beside).items():
        write(tmp_path / name, content)
    command = ["refresh_categories", "--source", tmp_path, "--format", "horde-legacy", "--prune"]
    output = run(*command)
    assert rows.list_categories() == ["birds", "image_generation", "own", "ti"]
    assert all(f"Skipped {tmp_path / name}: it is" in output for name in beside)
    run(*command, "diffusers")
    assert list(rows.fetch_category("diffusers")) == ["p"]
    for name in ("clip.json", "own.json"):
        write(tmp_path / name, "[1" if name == "own.json" else [1])
    with pytest.raises(CommandError, match=r"failed.*'clip', 'own'"):
        run(*command)
