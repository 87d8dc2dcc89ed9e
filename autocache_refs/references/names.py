"""What a record and a category may be called."""

import re

from autocache_refs.references.errors import InvalidData, quoted

MAX_NAME = 255
MAX_CATEGORY_BYTES = 200

# A category with one of these names would share a file or a route with something else.
RESERVED = {
    "stable_diffusion": "the file of image_generation",
    "db": "the legacy file of text_generation",
    "model_categories": "the route that lists categories",
}

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")
_PART_OF_A_PATH = re.compile(r"^\.|[/\\:]")


def name_fault(name: object) -> str | None:
    if not isinstance(name, str):
        return "is not text"
    if not name.strip():
        return "is empty"
    if len(name) > MAX_NAME:
        return f"has {len(name):,} characters, and the limit is {MAX_NAME}"
    if found := _UNPRINTABLE.search(name):
        return "holds a NUL character" if found[0] == "\0" else f"holds the unprintable {found[0]!r}"
    return None


def category_fault(name: str) -> str | None:
    if fault := name_fault(name):
        return fault
    if len(name.encode()) > MAX_CATEGORY_BYTES:
        return f"is longer than {MAX_CATEGORY_BYTES} bytes"
    if _PART_OF_A_PATH.search(name):
        return "must not start with a dot, or hold a slash, a backslash or a colon"
    return f"is reserved for {RESERVED[name]}" if name in RESERVED else None


def check_name(name: object) -> str:
    if fault := name_fault(name):
        raise InvalidData(f"the name {quoted(name)} {fault}")
    return str(name)


def check_category(name: str) -> str:
    if fault := category_fault(name):
        raise InvalidData(f"the category name {quoted(name)} {fault}")
    return name
