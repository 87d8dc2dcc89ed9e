"""Horde's conversion rules, on records of our own."""

import pytest

from autocache_refs.references import FileSystemBackend, InvalidData
from autocache_refs.references.sources.locations import open_source
from tests.references.support import same, write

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
