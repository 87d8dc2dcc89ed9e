"""Filtering, sorting and paging records."""

from collections.abc import Callable
from typing import Any

from django.http import HttpRequest

from autocache_refs.references.api.inputs import Query
from autocache_refs.references.api.routing import Refused
from autocache_refs.references.errors import quoted
from autocache_refs.references.horde import rules
from autocache_refs.references.horde.service import known
from autocache_refs.references.horde.service.polling import BASELINES
from autocache_refs.references.horde.service.summaries import tags_of
from autocache_refs.references.kinds import Record
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot, dumps

# A category has these fields even while none of its records does.
EVERY_CATEGORY = ("name", "description", "version")
FIELDS = {
    rules.IMAGE: ("nsfw", "tags", "baseline", "style", "inpainting", "size_on_disk_bytes"),
    rules.TEXT: ("nsfw", "tags", "baseline", "style", "parameters"),
}

Test = Callable[[Record], bool]


def _tests(query: Query) -> list[tuple[str, Test]]:
    """What the query asks of a record, each with the field that it reads."""
    part, baseline = (query.text("name_contains") or "").casefold(), query.text("baseline")
    nsfw, inpainting = query.flag("nsfw"), query.flag("inpainting")
    some, every, none = (set(query.texts(f"tags_{which}")) for which in ("any", "all", "none"))
    tests: list[tuple[object, str, Test]] = [
        (part, "name", lambda record: part in str(record["name"]).casefold()),
        (baseline, "baseline", lambda record: record.get("baseline") == baseline),
        (nsfw is not None, "nsfw", lambda record: (record.get("nsfw") is True) == nsfw),
        (
            inpainting is not None,
            "inpainting",
            lambda record: (record.get("inpainting") is True) == inpainting,
        ),
        (some, "tags", lambda record: not some.isdisjoint(tags_of(record))),
        (every, "tags", lambda record: every.issubset(tags_of(record))),
        (none, "tags", lambda record: none.isdisjoint(tags_of(record))),
    ]
    return [(field, test) for asked, field, test in tests if asked]


def _rank(value: Any) -> tuple[int, Any]:
    """Numbers, then text, then the rest, since nothing makes a field's values all of one type."""
    if isinstance(value, int | float):
        return 0, value
    return (1, value) if isinstance(value, str) else (2, dumps(value))


def _search(request: HttpRequest, manager: ModelReferenceManager, categories: list[str]) -> Snapshot:
    """A category that lacks a filter's field has no matches. It is a mistake if all of them lack it."""
    query = Query(request)
    tests, sort_by, descending = _tests(query), query.text("sort_by"), bool(query.flag("sort_desc"))
    offset, limit = query.page()
    found: list[Record] = []
    seen = set(EVERY_CATEGORY)
    for category in categories:
        listed = known.records_of(request, manager, category)
        records = [{"name": name} | record for name, record in listed.items()]
        fields = set(EVERY_CATEGORY).union(FIELDS.get(category, ()), *records)
        seen |= fields
        if all(field in fields for field, _ in tests):
            found += [record for record in records if all(test(record) for _, test in tests)]
    for field in [*(field for field, _ in tests), sort_by or "name"]:
        if field not in seen:
            raise Refused(400, f"These records have no field {quoted(field)}.")
    if sort_by:
        ranked = [record for record in found if record.get(sort_by) is not None]
        ranked.sort(key=lambda record: _rank(record[sort_by]), reverse=descending)
        found = ranked + [record for record in found if record.get(sort_by) is None]
    page = {"results": found[offset : offset + limit], "total": len(found), "offset": offset, "limit": limit}
    return Snapshot.of(page | {"has_more": offset + limit < len(found)})


def in_category(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    return _search(request, manager, [category])


def everywhere(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    """`category` is "search". A site that has a category of that name goes on serving it here."""
    names = manager.list_categories()
    if category in names:
        return known.category(request, manager, category)
    searched = [name for name in dict.fromkeys([*names, *FIELDS]) if name != BASELINES]  # not models
    return _search(request, manager, searched)
