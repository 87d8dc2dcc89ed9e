"""What every route has: access control, errors as JSON, and conditional requests."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from django.contrib.auth.decorators import login_not_required
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.utils.cache import get_conditional_response, patch_cache_control
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.backends.database import DatabaseBackend
from autocache_refs.references.conf import SETTING, options
from autocache_refs.references.errors import SourceError
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot
from autocache_refs.rendering.responses import store_despite_no_cache
from autocache_refs.support.logs import warn

UNREADABLE = "The source of this category cannot be read now."

# Each is called with the request, the manager, and the parts of the path.
Read = Callable[..., Snapshot]
Write = Callable[..., HttpResponse]


class Refused(Exception):
    """Becomes the answer `{"detail": detail, **more}`."""

    def __init__(self, status: int, detail: str, **more: Any) -> None:
        super().__init__(detail)
        self.status, self.detail, self.more = status, detail, more


def reply(value: Any, status: int = 200) -> HttpResponse:
    snapshot = value if isinstance(value, Snapshot) else Snapshot.of(value)
    return HttpResponse(snapshot.body, content_type="application/json", status=status)


@contextmanager
def reading(manager: ModelReferenceManager) -> Iterator[None]:
    """Turns "there is none" into 503 if a read failed, or a replica that prunes would delete its own."""
    failures = manager._failures()
    try:
        yield
    except Refused as refusal:
        if refusal.status in (404, 422) and manager._failures() > failures:
            raise Refused(503, UNREADABLE) from None
        raise


@sensitive_variables()  # a site's function may hold a token
def _may_read(request: HttpRequest) -> bool:
    access = options().READ_ACCESS
    if callable(access):
        return access(request) is True  # a coroutine, or a message, is not a yes
    if access == "public":
        return True
    user = request.user
    return user.is_authenticated and (access == "authenticated" or getattr(user, "is_staff", False))


def _read(read: Read, request: HttpRequest, parts: dict[str, Any]) -> HttpResponse:
    if not _may_read(request):
        raise Refused(403, "You may not read these categories.")
    snapshot = read(request, ModelReferenceManager(), **parts)
    response = reply(snapshot)
    response["ETag"] = snapshot.etag
    return get_conditional_response(request, snapshot.etag, response=response) or response


def route(read: Read | None = None, *, as_page: bool = False, **writes: Write) -> Callable[..., HttpResponse]:
    """A view that sends GET and HEAD to `read`, and the methods named in `writes` to their functions.

    `as_page` lets the page cache keep the answer, which must then depend on the backend alone.
    """

    def methods() -> list[str]:
        return [*(["GET", "HEAD"] if read else []), *(writes if options().API_KEY_USER else [])]

    def answer(request: HttpRequest, parts: dict[str, Any]) -> HttpResponse:
        method = request.method or ""
        if method not in methods():
            if options().API_KEY_USER:
                raise Refused(405, f"This route takes {', '.join(methods())}.")
            raise Refused(405, f"These routes are read-only, since {SETTING}['API_KEY_USER'] is not set.")
        try:
            if read and method not in writes:
                return _read(read, request, parts)
            return writes[method](request, ModelReferenceManager(), **parts)
        except SourceError as error:
            warn("%s could not be served: %s", "A category", error)
            raise Refused(503, UNREADABLE) from error

    def view(request: HttpRequest, **parts: Any) -> HttpResponse:
        try:
            response = answer(request, parts)
        except Refused as refusal:
            response = reply({"detail": refusal.detail, **refusal.more}, refusal.status)
        response["Allow"] = ", ".join(methods())
        if response.status_code == 401:
            response["WWW-Authenticate"] = "APIKey"
        # With max-age=0, Django's site-wide cache middleware does not keep the response either.
        patch_cache_control(response, no_cache=True, max_age=0)
        if options().READ_ACCESS != "public" or "apikey" in request.headers:
            patch_cache_control(response, private=True)
        elif (
            as_page
            and response.status_code == 200
            and type(ModelReferenceManager().backend) is DatabaseBackend
        ):
            store_despite_no_cache(response)  # a change to any other backend's source cannot be seen
        return response

    # READ_ACCESS alone decides: a replica cannot follow LoginRequiredMiddleware's redirect.
    # No write accepts a cookie in place of a key, so none can be forged from another site.
    return login_not_required(csrf_exempt(transaction.non_atomic_requests(view)))
