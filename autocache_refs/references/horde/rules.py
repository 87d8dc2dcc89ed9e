"""AI Horde's file names, and its rules for turning legacy records into current ones."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from autocache_refs.references.errors import InvalidData, quoted
from autocache_refs.references.formats.json_text import parse_record
from autocache_refs.references.horde.groups import text_model_group
from autocache_refs.references.kinds import Record
from autocache_refs.references.names import MAX_NAME

IMAGE, TEXT = "image_generation", "text_generation"
TEXT_TABLE = "models.csv"
FILES = {IMAGE: "stable_diffusion.json"}
LEGACY_FILES = {**FILES, TEXT: "db.json"}

SCHEMA_VERSION = "2.1.0"
PURPOSES = {
    "blip": "feature_extractor",
    "clip": "feature_extractor",
    "codeformer": "post_processing",
    "controlnet": "auxiliary_or_patch",
    "esrgan": "post_processing",
    "gfpgan": "post_processing",
    "miscellaneous": "miscellaneous",
    "safety_checker": "safety_checker",
    TEXT: "generation",
}
CATEGORIES = tuple(sorted([*PURPOSES, IMAGE, "lora"]))

BASELINES = {
    "stable diffusion 1": "stable_diffusion_1",
    "stable diffusion 2": "stable_diffusion_2_768",
    "stable diffusion 2 512": "stable_diffusion_2_512",
}
IMAGE_DROPS = ("type", "download_all", "available", "features_not_supported")
# Fields come out in this order, and any others after them.
IMAGE_ORDER = (
    *("name", "description", "version", "config", "size_on_disk_bytes", "inpainting", "baseline"),
    *("optimization", "tags", "showcases", "min_bridge_version", "trigger", "homepage", "nsfw", "style"),
    "requirements",
)
NO_HASH = "FIXME"
# Columns of models.csv whose cells are JSON objects.
TEXT_OBJECTS = ("settings", "context_window", "interaction_modes", "capabilities")


def converter(category: str) -> Callable[[Record], Record]:
    return {IMAGE: _image, TEXT: _text}.get(category) or partial(_common, category)


def _present(record: Record, *fields: str) -> Record:
    return {field: record[field] for field in fields if record.get(field) is not None}


def _common(category: str, legacy: Record) -> Record:
    record = {
        "record_type": category,
        **_present(legacy, "name", "description", "version"),
        "metadata": {"schema_version": SCHEMA_VERSION},
        "config": _config(legacy),
    }
    record |= {
        field: legacy[field] for field in ("metadata", "licensing") if isinstance(legacy.get(field), dict)
    }
    if category in PURPOSES:
        domain = "text" if category == TEXT else "image"
        record["model_classification"] = {"domain": domain, "purpose": PURPOSES[category]}
    if category == "controlnet" and (style := legacy.get("type") or legacy.get("style")):
        record["controlnet_style"] = style
    return record | (_present(legacy, "pretrained_name") if category == "clip" else {})


def _config(legacy: Record) -> Record:
    downloads = list(_downloads(legacy))
    return {"download": downloads, **_present(legacy.get("config") or {}, "embedded_component_hashes")}


def _config_items(legacy: Record, part: str, key: str) -> list[Record]:
    config = legacy.get("config") or {}
    if not isinstance(config, dict):
        raise InvalidData("config must be an object")
    items = config.get(part) or []
    if not isinstance(items, list) or not all(
        isinstance(item, dict) and isinstance(item.get(key, None if part == "files" else ""), str)
        for item in items
    ):
        raise InvalidData(f'config.{part} must be a list of objects that each have a "{key}"')
    return items


def _downloads(legacy: Record) -> Iterator[Record]:
    urls = {
        item.get("file_name"): item.get("file_url") for item in _config_items(legacy, "download", "file_name")
    }
    for file in _config_items(legacy, "files", "path"):
        path = file["path"]
        if "yaml" not in path:
            yield {
                "file_name": path,
                "file_url": urls.get(path) or "",
                "sha256sum": file.get("sha256sum") or NO_HASH,
                **_present(file, "content_hash"),
                **({"file_purpose": file["file_type"]} if file.get("file_type") else {}),
                "known_slow_download": "civitai" in path,
            }


def _image(legacy: Record) -> Record:
    kept = _present(legacy, *(field for field in legacy if field not in IMAGE_DROPS))
    record: Record = {"tags": [], "showcases": [], "trigger": [], "nsfw": False, **kept}
    record["config"] = _config(legacy)
    for download in record["config"]["download"]:
        if download["sha256sum"] == NO_HASH:
            del download["sha256sum"]
    if not record.get("inpainting"):
        record.pop("inpainting", None)
    if isinstance(baseline := record.get("baseline"), str):
        record["baseline"] = BASELINES.get(baseline, baseline)
    return _present(record, *IMAGE_ORDER) | record


def _text(entry: Record) -> Record:
    """From what `text_entry` gives, or from an entry of db.json."""
    defaults: Record = {"baseline": "", "parameters": 0, "nsfw": False, "style": "", "display_name": ""}
    defaults |= {"url": "", "tags": []}
    name = entry.get("name")
    return {
        **_common(TEXT, {"description": "", "version": "", **entry}),
        **defaults,
        **_present(entry, *defaults, "instruct_format", *TEXT_OBJECTS),
        **({"text_model_group": text_model_group(name[:MAX_NAME])} if isinstance(name, str) else {}),
    }


def text_entry(row: Record) -> Record:
    """A row of models.csv with its values typed, and its empty cells left out."""
    cells = {re.sub(r"[\s-]+", "_", title.lower()): cell for title, cell in row.items()}
    if "parameters_bn" not in cells:
        raise InvalidData('the file has no "parameters_bn" column')
    entry: Record = {title: cell for title, cell in cells.items() if cell.strip()}
    entry["parameters"] = int(_billions(entry.pop("parameters_bn", "").strip()) * 1e9)
    entry["tags"] = [tag.strip() for tag in entry.get("tags", "").split(",") if tag.strip()]
    for title in TEXT_OBJECTS:
        if title in entry:
            entry[title] = parse_record(entry[title], f"its {title} cell")
    if "nsfw" in entry:
        entry["nsfw"] = entry["nsfw"].strip().lower() in ("true", "yes", "1")
    return entry


def _billions(cell: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise InvalidData(f"parameters_bn {quoted(cell)} is ambiguous; use a decimal point or no separator")
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < 1e9:
        raise InvalidData(f"parameters_bn must be a number of billions, not {quoted(cell)}")
    return value


def text_legacy(entry: Record) -> Iterator[tuple[str, Record]]:
    """The three entries that db.json has for one model."""
    name = entry["name"]
    short = name.split("/")[1] if "/" in name else name
    size = f"{round(entry['parameters'] / 1e9)}B"
    shared: dict[str, Any] = {
        "model_name": short,
        "baseline": entry.get("baseline", ""),
        "parameters": entry["parameters"],
        "description": entry.get("description", ""),
        "version": entry.get("version", "1"),
        "style": entry.get("style", "generalist"),
        "nsfw": entry.get("nsfw", False),
        "display_name": entry.get("display_name") or re.sub("[-_]", " ", short),
        **_present(entry, "url"),
        "tags": sorted({*entry["tags"], *_present(entry, "style").values(), size}),
        **_present(entry, "instruct_format", *TEXT_OBJECTS),
    }
    for key in (name, f"aphrodite/{name}", f"koboldcpp/{short}"):
        yield key, {"name": key, **shared}
