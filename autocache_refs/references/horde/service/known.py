"""Reads of Horde's own categories, which are empty and not unknown on a site that lacks them.

Horde's library turns to GitHub on anything but 200. These answers come from no row, so nothing lists them.
"""

from django.http import HttpRequest

from autocache_refs.references.api import views
from autocache_refs.references.horde.categories import KNOWN
from autocache_refs.references.kinds import Records
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot
from autocache_refs.references.sources.primary import STAND_IN_ETAG

# Horde's library expects an empty legacy form of these, where that of any other is a 404.
WITHOUT_LEGACY_FORM = ("lora", "ti")

STAND_IN = Snapshot(b"{}")
STAND_IN.etag = STAND_IN_ETAG


def category(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    try:
        return views.category(request, manager, category)
    except views.NoCategory:
        if category in KNOWN:
            return STAND_IN
        raise


def records_of(request: HttpRequest, manager: ModelReferenceManager, name: str) -> Records:
    return category(request, manager, name).load()


def legacy_category(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    try:
        return views.legacy_category(request, manager, category)
    except (views.NoCategory, views.NoLegacyRecords) as refusal:
        if refusal.category in WITHOUT_LEGACY_FORM:
            return STAND_IN
        if refusal.category in KNOWN:
            raise views.NoLegacyRecords(refusal.category) from None
        raise


def record(request: HttpRequest, manager: ModelReferenceManager, category: str, name: str) -> Snapshot:
    try:
        return views.record(request, manager, category, name)
    except views.NoCategory:
        if category in KNOWN:
            raise views.NoRecord(category, name) from None
        raise


def require(manager: ModelReferenceManager, category: str) -> None:
    if category not in KNOWN and category not in manager.list_categories():
        raise views.NoCategory(category)
