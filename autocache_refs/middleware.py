"""The page cache."""

import re
import time
from collections.abc import Awaitable, Callable
from math import inf
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from autocache_refs.entries.recording import Refusal
from autocache_refs.internals.requests import csrf_secret_of
from autocache_refs.rendering import reports, responses
from autocache_refs.rendering.admission import Rest
from autocache_refs.rendering.pages import Page, Site, site, unfit
from autocache_refs.rendering.release import release
from autocache_refs.rendering.visits import visit
from autocache_refs.support.scopes import bypassing

__all__ = ["PageCacheMiddleware"]

_unfit_for_header = re.compile(r'[^ -~]|["\\]').sub


class PageCacheMiddleware:
    """Serves a page again until something that it read changes. It belongs first in MIDDLEWARE."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response, self.is_async = get_response, iscoroutinefunction(get_response)
        if self.is_async:
            markcoroutinefunction(self)
        if not site().off:
            release()  # while the files are those that were loaded

    def __call__(self, request: HttpRequest) -> HttpResponseBase | Awaitable[HttpResponseBase]:
        if self.is_async:
            return self._acall(request)
        pages = site()
        if passed := _passes_by(pages, request):
            return _marked(self.get_response(request), *passed)
        page = Page(pages, request, str(request.method))
        rest = pages.rests.of(page.habit())
        if (rest or request.method == "HEAD") and (found := _look_only(page)):
            return _conclude(*found)
        if rest:
            return _rested(page, rest, self.get_response(request))

        def render() -> Any:
            token = visit.set(page.visit)
            try:
                return self.get_response(request)
            finally:
                visit.reset(token)

        return _conclude(page, page.get(render))

    async def _acall(self, request: HttpRequest) -> HttpResponseBase:
        pages = site()
        if passed := _passes_by(pages, request):
            return _marked(await self.get_response(request), *passed)
        page = Page(pages, request, str(request.method))
        rest = pages.rests.of(page.habit())
        if (rest or request.method == "HEAD") and (found := await sync_to_async(_look_only)(page)):
            return _conclude(*found)
        if rest:
            return _rested(page, rest, await self.get_response(request))

        async def render() -> Any:
            token = visit.set(page.visit)
            try:
                return await self.get_response(request)
            finally:
                visit.reset(token)

        return _conclude(page, await page.aget(render))


def _passes_by(pages: Site, request: HttpRequest) -> tuple[str, Refusal | None] | None:
    if request.method not in ("GET", "HEAD"):
        return "fwd=method", None
    if pages.off or bypassing.get():
        return "fwd=bypass", Refusal("caching is off")
    if not pages.options.covers(request.path_info):
        return "fwd=bypass", Refusal("its path is not in PAGES")
    if refusal := unfit(request):
        reports.tell(reports.Report("page", request.path[:200], "not stored", refusal, (), (), ()))
        return "fwd=bypass", refusal
    return None


def _look_only(asked: Page) -> tuple[Page, Any] | None:
    """The page that a GET would be served, if there is one."""
    page = Page(asked.site, asked.request, "GET")
    page.identify()
    if asked.method == "GET" and not page.region.variants.known(page.group):
        return None  # never stored, as far as this process knows, so a look would be a wasted round trip
    response = page.peek()
    return None if response is None else (page, response)


def _rested(page: Page, rest: Rest, response: HttpResponseBase) -> HttpResponseBase:
    evident = responses.evident_refusal(response, page.site.options.max_size)
    if rest.evident and evident is None:
        page.site.rests.forget(page.habit())
    page.region.counters.cache_disabled += 1
    page.name_discreetly(response)
    reports.tell(reports.Report("page", page.name, "not stored", evident or rest.refusal, (), (), ()))
    return _marked(response, "fwd=miss", evident or rest.refusal)


def _conclude(page: Page, response: Any) -> HttpResponseBase:
    if page.visit is not None:
        page.visit.close()
    if page.entry is not None and page.output is not None:
        left = page.entry.expires_at - time.time()
        ttl = "" if left == inf else f"; ttl={max(int(left), 0)}"
        response = responses.conditionally(page.request, response, page.output)
        return _marked(response, f"hit{ttl}; detail={page.tier}", None)
    if page.stored and page.output is not None and page.visit is not None:
        page.site.rests.forget(page.habit())
        if page.output.has_token or page.output.nonces or not response.has_header("ETag"):
            response["ETag"] = responses.etag(page.output, csrf_secret_of(page.visit.meta))
        return _marked(responses.conditionally(page.request, response, page.output), "fwd=miss; stored", None)
    if page.refusal is not None and page.refusal.lasting:
        evident = responses.evident_refusal(response, page.site.options.max_size) is not None
        page.site.rests.refused(page.habit(), page.refusal, evident=evident)
    return _marked(response, "fwd=miss", page.refusal)


def _marked(response: HttpResponseBase, status: str, refusal: Refusal | None) -> HttpResponseBase:
    """Add this cache to Cache-Status (RFC 9211)."""
    if refusal is not None:
        text = f"{refusal.reason}: {refusal.detail}" if settings.DEBUG and refusal.detail else refusal.reason
        status += f'; detail="{_unfit_for_header("", text)}"'
    earlier = response.get("Cache-Status")
    response["Cache-Status"] = f"{earlier}, autocache; {status}" if earlier else f"autocache; {status}"
    return response
