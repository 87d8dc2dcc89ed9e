"""The cache dashboard, and its buttons."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any

import django
from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db import Error, connections, transaction
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.defaultfilters import pluralize
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.views.decorators.http import require_POST, require_safe

from autocache_refs.admin.permissions import ReadOnly
from autocache_refs.models import PendingInvalidation
from autocache_refs.operations.passes import pks_of
from autocache_refs.operations.query_totals import MAX_STRUCTURES, query_totals
from autocache_refs.operations.status import CacheStatus, Counts, ModelStatus, cached_models, status
from autocache_refs.operations.warming import default_rows, warm
from autocache_refs.rendering import reports
from autocache_refs.schema.registry import declarations
from autocache_refs.writing.by_hand import invalidate_models

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

# A request must end well before a web server gives up on it.
WARM_ROWS = 10_000
WARM_SECONDS = 5

TITLE = "Cache dashboard"
SEGMENTS = {
    "local_hits": "local hits",
    "shared_hits": "shared hits",
    "transaction_hits": "transaction hits",
    "cache_misses": "misses",
}

Chart = dict[str, Any]
# A message's level and text.
Outcome = tuple[int, str]

# The admin's index has no other way to name an entry. Migrations only look at what Meta declared.
PendingInvalidation._meta.verbose_name_plural = TITLE


def _chart(counts: Counts | None) -> Chart | None:
    """A stacked bar, or None without reads. Its numbers are text, so that no locale puts a comma in them."""
    if counts is None or not (reads := sum(counts[key] for key in SEGMENTS)):
        return None
    segments, start = [], 0.0
    for key, name in SEGMENTS.items():
        if share := counts[key] / reads:
            text = f"{share:.1%} {name}"
            segments.append({"key": key, "x": f"{start:.3%}", "width": f"{share:.3%}", "text": text})
            start += share
    return {"ratio": f"{counts['cache_hit_ratio']:.1%}", "segments": segments}


def _rows(cache: CacheStatus) -> list[tuple[ModelStatus, Chart | None]]:
    """Models that nobody has read come last."""
    return sorted(((model, _chart(model.counts)) for model in cache.models), key=lambda row: row[1] is None)


def _invalidate(model: Any) -> Outcome:
    if invalidate_models([model]):
        return messages.SUCCESS, "invalidated."
    return messages.WARNING, "the cache could not be reached. The invalidation will be delivered later."


class _Allowance:
    """What one request may warm."""

    def __init__(self) -> None:
        self.rows, self.deadline = WARM_ROWS, monotonic() + WARM_SECONDS
        self.stopped_short = False

    def limit(self, pks: Iterator[Any]) -> Iterator[Any]:
        for pk in pks:
            if not self.rows or monotonic() >= self.deadline:
                self.stopped_short = True
                return
            self.rows -= 1
            yield pk


def _warm(model: Any) -> Outcome:
    if model not in declarations():
        return messages.WARNING, "it has no controller, so its queries are cached as they are made."
    readers = [controller.cached_model() for controller in declarations()[model]]
    if not (readers := [cached for cached in readers if cached.rows.loader(None) is not None]):
        return messages.WARNING, "its reads do not use the cache, so there is nothing to warm."
    allowance = _Allowance()
    try:
        results = [warm(cached, allowance.limit(pks_of(default_rows(cached, None)))) for cached in readers]
    except Error as error:
        return messages.ERROR, f"its rows could not be read. {error}"
    warmed, failed = map(sum, zip(*results, strict=True))
    text = f"{warmed:,} row{pluralize(warmed)} warmed."
    if failed:
        text += f" {failed:,} could not be cached."
    if allowance.stopped_short:
        text += (
            f" Stopped short, at the limit of {WARM_ROWS:,} rows or {WARM_SECONDS} seconds. "
            f"For the rest, run: manage.py autocache warm {model._meta.label}"
        )
    return messages.WARNING if failed or allowance.stopped_short else messages.SUCCESS, text


@admin.register(PendingInvalidation)
class DashboardAdmin(ReadOnly, ModelAdmin):
    """The model lends its permissions and its place in the index. Its rows cannot be edited."""

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perm("autocache_refs.view_dashboard")

    def has_operate_permission(self, request: HttpRequest) -> bool:
        return self.has_view_permission(request) and request.user.has_perm("autocache_refs.operate_cache")

    def get_urls(self) -> list[URLPattern]:
        def route(pattern: str, view: Any, name: str, **arguments: Any) -> URLPattern:
            guarded: Callable[..., HttpResponse] = self.admin_site.admin_view(view)
            # Under ATOMIC_REQUESTS, what is warmed could stay in the transaction and end with it.
            for alias in connections:
                guarded = transaction.non_atomic_requests(alias)(guarded)
            return path(pattern, guarded, arguments, f"autocache_refs_pendinginvalidation_{name}")

        operate = require_POST(self.operate_view)
        return [
            route("", require_safe(self.changelist_view), "changelist"),
            route("invalidate/", operate, "invalidate", operation=_invalidate),
            route("warm/", operate, "warm", operation=_warm),
        ]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        request.current_app = self.admin_site.name
        caches = status()
        context = {
            **self.admin_site.each_context(request),
            "title": TITLE,
            "opts": self.opts,
            "breadcrumbs_are_a_list": django.VERSION >= (6, 1),
            "may_operate": self.has_operate_permission(request),
            "legend": SEGMENTS,
            "caches": [(cache, _chart(cache.totals), _rows(cache)) for cache in caches],
            "queries": [report.shown() for report in query_totals()],
            "max_queries": MAX_STRUCTURES,
            "outputs": reports.recent(),
            "output_counts": [
                (cache.alias, label, counts)
                for cache in caches
                for label in reports.LABELS
                if cache.totals and (counts := cache.totals["namespaces"].get(label))
            ],
            **(extra_context or {}),
        }
        return TemplateResponse(request, "autocache_refs/dashboard/index.html", context)

    def operate_view(self, request: HttpRequest, operation: Callable[[Any], Outcome]) -> HttpResponse:
        if not self.has_operate_permission(request):
            raise PermissionDenied
        label = request.POST.get("model")
        model = next((model for model in cached_models() if model._meta.label == label), None)
        if model is None:
            raise Http404("No model of that name has a controller or is automatic.")
        level, text = operation(model)
        self.message_user(request, f"{label}: {text}", level)
        page = "admin:autocache_refs_pendinginvalidation_changelist"
        return HttpResponseRedirect(reverse(page, current_app=self.admin_site.name))
