"""The read routes."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from django.contrib.auth.decorators import login_not_required
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.utils.cache import get_conditional_response, patch_cache_control
from django.views.decorators.csrf import csrf_exempt

from autocache_refs.references.conf import options
from autocache_refs.references.errors import SourceError, quoted
from autocache_refs.references.kinds import AuditDomain
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot
from autocache_refs.references.sources.layout import category_of
from autocache_refs.support.logs import warn

UNREADABLE = "The source of this category cannot be read now."


class Refused(Exception):
    def __init__(self, status: int, detail: str) -> None:
        self.status, self.detail = status, detail


def _may_read(request: HttpRequest) -> bool:
    access = options().READ_ACCESS
    if callable(access):
        return access(request) is True  # a coroutine, or a message, is not a yes
    if access == "public":
        return True
    user = request.user
    return user.is_authenticated and (access == "authenticated" or getattr(user, "is_staff", False))


def _json(snapshot: Snapshot, status: int = 200) -> HttpResponse:
    return HttpResponse(snapshot.body, content_type="application/json", status=status)


def route(read: Callable[..., Snapshot]) -> Callable[..., HttpResponse]:
    """Adds access control, errors as JSON, and conditional requests."""

    def answer(request: HttpRequest, **kwargs: Any) -> HttpResponse:
        if request.method not in ("GET", "HEAD"):
            raise Refused(405, "These routes are read-only.")
        if not _may_read(request):
            raise Refused(403, "You may not read these categories.")
        manager = ModelReferenceManager()
        failures = manager._failures()
        try:
            snapshot = read(manager, **kwargs)
        except SourceError as error:
            warn("%s could not be served: %s", "A category", error)
            raise Refused(503, UNREADABLE) from error
        except Refused as refusal:
            # "There are none" would have a replica that prunes delete its own.
            if refusal.status == 404 and manager._failures() > failures:
                raise Refused(503, UNREADABLE) from None
            raise
        response = _json(snapshot)
        response["ETag"] = snapshot.etag
        return get_conditional_response(request, snapshot.etag, response=response) or response

    @wraps(read)
    def view(request: HttpRequest, **kwargs: Any) -> HttpResponse:
        try:
            response = answer(request, **kwargs)
        except Refused as refusal:
            response = _json(Snapshot.of({"detail": refusal.detail}), refusal.status)
        response["Allow"] = "GET, HEAD"
        # With max-age=0, Django's site-wide cache middleware does not keep the response either.
        patch_cache_control(response, no_cache=True, max_age=0)
        if options().READ_ACCESS != "public":
            patch_cache_control(response, private=True)
        return response

    # READ_ACCESS alone decides: a replica cannot follow LoginRequiredMiddleware's redirect.
    return login_not_required(csrf_exempt(transaction.non_atomic_requests(view)))


def _require(manager: ModelReferenceManager, category: str) -> None:
    if category not in manager.list_categories():
        raise Refused(422, f"There is no category {quoted(category)}.")


@route
def category(manager: ModelReferenceManager, category: str) -> Snapshot:
    found = manager._served(category, AuditDomain.V2)
    if found is None:
        _require(manager, category)
        raise Refused(503, UNREADABLE)
    return found


@route
def legacy_category(manager: ModelReferenceManager, category: str) -> Snapshot:
    found = manager._served(category, AuditDomain.LEGACY)
    if found is None and category not in manager.list_categories():
        category = category_of(f"{category.removesuffix('.json')}.json", AuditDomain.LEGACY)
        _require(manager, category)
        found = manager._served(category, AuditDomain.LEGACY)
    if found is None:
        raise Refused(404, f"The category {quoted(category)} has no legacy records.")
    return found


@route
def record(manager: ModelReferenceManager, category: str, name: str) -> Snapshot:
    found = manager.get_model(category, name)
    if found is None:
        _require(manager, category)
        raise Refused(404, f"The category {quoted(category)} has no record {quoted(name)}.")
    return Snapshot.of(found)


@route
def categories(manager: ModelReferenceManager) -> Snapshot:
    return Snapshot.of(manager.list_categories())


@route
def replicate_mode(manager: ModelReferenceManager) -> Snapshot:
    return Snapshot.of(
        {
            "replicate_mode": manager.mode.value,
            "canonical_format": AuditDomain.V2.value,
            "writable": manager.supports_writes(),
        }
    )
