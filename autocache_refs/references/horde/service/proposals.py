"""What a requested change may hold, and what it would do to a record."""

from collections.abc import Iterator
from typing import Any

from autocache_refs.references.api.routing import Refused
from autocache_refs.references.errors import quoted
from autocache_refs.references.horde import rules
from autocache_refs.references.horde.categories import KNOWN
from autocache_refs.references.horde.groups import ENGINE_PREFIXES
from autocache_refs.references.horde.service.models import QueuedChange
from autocache_refs.references.kinds import Record, Records
from autocache_refs.references.names import name_fault
from autocache_refs.references.records import dumps

KEPT_METADATA = ("created_at", "created_by")

# Horde's library skips a record that has one of these fields with another type.
TYPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "text": (str, ("description", "version", "baseline", "style", "homepage", "display_name", "url")),
    "true or false": (bool, ("nsfw", "inpainting")),
    "a whole number": (int, ("parameters", "size_on_disk_bytes", "min_bridge_version")),
    "an object": (dict, ("config", "metadata", "licensing", "requirements", "settings")),
    "a list of text": (list, ("tags", "showcases", "trigger")),
}


def checked_name(record: Record) -> str:
    name = record.get("name")
    if name is None:
        raise Refused(422, 'The body must be a whole record, with a "name".')
    if fault := name_fault(name) or ("holds a backslash" if "\\" in name else None):
        raise Refused(422, f"The name {quoted(name)} {fault}.")
    return str(name)


def check(category: str, record: Record, baselines: Records) -> None:
    """Horde's rules, for Horde's categories. A site that lists no baselines takes any."""
    if category not in KNOWN:
        return
    for description, (kind, fields) in TYPES.items():
        for field in fields:
            if (value := record.get(field)) is not None and not _is(kind, value):
                raise Refused(422, f"{field} must be {description}, not {quoted(value)}.")
    if category == rules.IMAGE and baselines and record.get("baseline") not in baselines:
        raise Refused(422, f"The baseline {quoted(record.get('baseline'))} is not in image_baselines.")
    if category == rules.TEXT and record["name"].startswith(ENGINE_PREFIXES):
        raise Refused(400, f"A text model's name must not start with {' or '.join(ENGINE_PREFIXES)}.")


def _is(kind: type, value: Any) -> bool:
    items = value if isinstance(value, list) else []
    return type(value) is kind and all(isinstance(item, str) for item in items)


def proposed(change: QueuedChange, current: Record | None) -> Record | None:
    """The record that applying the change would leave in place of `current`."""
    if change.payload is None or change.operation != "update" or current is None:
        return change.payload and dict(change.payload)
    record = dict(change.payload)
    if change.keeps_licensing:
        record.pop("licensing", None)
        if "licensing" in current:
            record["licensing"] = current["licensing"]
    old, new = current.get("metadata"), record.get("metadata") or {}
    kept = {key: old[key] for key in KEPT_METADATA if key in old} if isinstance(old, dict) else {}
    if kept and isinstance(new, dict):
        record["metadata"] = new | kept
    return record


def field_diffs(old: Record, new: Record, prefix: str = "") -> Iterator[dict[str, Any]]:
    """Objects are compared field by field, under dotted paths, and lists as a whole."""
    for field in {**old, **new}:
        before, after = old.get(field), new.get(field)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from field_diffs(before, after, f"{prefix}{field}.")
        # As text, because Python holds 1, 1.0 and True to be equal.
        elif (field in old) != (field in new) or dumps(before) != dumps(after):
            kind = "added" if field not in old else "removed" if field not in new else "modified"
            yield {"field_path": prefix + field, "old_value": before, "new_value": after, "change_type": kind}
