"""A category's statistics, and the groups of text models. A field of an unexpected type is passed over."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Any
from urllib.parse import urlsplit

from django.http import HttpRequest

from autocache_refs.references.api.inputs import Query
from autocache_refs.references.api.routing import Refused
from autocache_refs.references.errors import quoted
from autocache_refs.references.horde import rules
from autocache_refs.references.horde.groups import text_model_group
from autocache_refs.references.horde.service.known import records_of
from autocache_refs.references.kinds import Record
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot

TOP = 20


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _words(values: Iterable[Any]) -> list[str]:
    return [value for value in values if isinstance(value, str) and value]


def tags_of(record: Record) -> list[str]:
    return list(dict.fromkeys(_words(_items(record.get("tags")))))


def _downloads(record: Record) -> list[Record]:
    config = record.get("config")
    listed = _items(config.get("download")) if isinstance(config, dict) else []
    return [item for item in listed if isinstance(item, dict)]


def _host(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None


def statistics(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    records = list(records_of(request, manager, category).values())

    def shares(label: str, values: Iterable[Any], most: int | None = None) -> list[dict[str, Any]]:
        return [
            {label: value, "count": count, "percentage": round(100 * count / len(records), 2)}
            for value, count in Counter(_words(values)).most_common(most)
        ]

    baselines = shares("baseline", (record.get("baseline") for record in records))
    downloads = [item for record in records for item in _downloads(record)]
    hosts = _words(map(_host, _words(item.get("file_url") for item in downloads)))
    sizes = [record.get("size_on_disk_bytes") for record in records]
    return Snapshot.of(
        {
            "category": category,
            "total_models": len(records),
            "nsfw_count": sum(record.get("nsfw") is True for record in records),
            "baseline_distribution": {share["baseline"]: share for share in baselines},
            "top_tags": shares("tag", (tag for record in records for tag in tags_of(record)), TOP),
            "top_styles": shares("tag", (record.get("style") for record in records), TOP),
            "download_stats": {
                "total_download_entries": len(downloads),
                "total_size_bytes": sum(size for size in sizes if type(size) is int),
                "hosts": dict(Counter(hosts).most_common()),
            },
            "computed_at": int(time.time()),
        }
    )


def _text_groups(request: HttpRequest, manager: ModelReferenceManager) -> dict[str, list[Record]]:
    """A record that was written without its group is in the one that its name gives."""
    groups: dict[str, list[Record]] = {}
    for name, record in records_of(request, manager, rules.TEXT).items():
        (group,) = _words([record.get("text_model_group")]) or [text_model_group(name)]
        groups.setdefault(group, []).append(record | {"name": name})
    return groups


def groups(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    return Snapshot.of({"groups": sorted(_text_groups(request, manager))})


def group(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    if (name := Query(request).text("name")) is None:
        raise Refused(422, "Name a group, as in ?name=Llama.")
    if (members := _text_groups(request, manager).get(name)) is None:
        raise Refused(404, f"There is no group {quoted(name)}.")
    return Snapshot.of({"group_name": name, "members": members})
