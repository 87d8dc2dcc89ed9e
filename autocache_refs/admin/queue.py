"""Reviewing the changes that were requested over HTTP."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django import forms
from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db import transaction
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import path

from autocache_refs.admin.permissions import ReadOnly
from autocache_refs.references.api.inputs import MAX_ITEMS
from autocache_refs.references.api.routing import Refused
from autocache_refs.references.conf import options
from autocache_refs.references.database.audit import Change
from autocache_refs.references.database.diffs import diff_html
from autocache_refs.references.errors import SourceError
from autocache_refs.references.horde.service import keys, queue, stored
from autocache_refs.references.horde.service.models import MAX_LABEL, MAX_REASON, STEPS, QueuedChange, Status
from autocache_refs.references.horde.service.proposals import proposed
from autocache_refs.references.kinds import AuditDomain
from autocache_refs.references.manager import ModelReferenceManager

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

# An approved change can be rejected here, or one that no longer applies would hold its batch open for ever.
WAITING = (Status.PENDING, Status.APPROVED)
DONE = {"approve": "approved", "approve_and_apply": "applied", "apply": "applied", "reject": "rejected"}


class DecisionForm(forms.Form):
    decision = forms.ChoiceField(choices=DONE)
    title = forms.CharField(label="Batch title", max_length=MAX_LABEL, required=False)
    reason = forms.CharField(label="Reason, if rejecting", max_length=MAX_REASON, required=False)


def _comparison(change: QueuedChange) -> dict[str, Any]:
    """What an applied change did, or what any other would do to the record as it is now."""
    before, after, warning = change.replaced, change.payload, None
    if change.status != Status.APPLIED:
        try:
            before = stored.current(ModelReferenceManager(), change.category, change.model_name)
        except (Refused, SourceError):
            return {"diff": "", "warning": "The record cannot be read now, so there is nothing to compare."}
        after = proposed(change, before)
        if change.status in WAITING and (conflict := queue.conflict(change, before)):
            warning = f"This change cannot be applied now. {conflict.detail}"
    described = Change(AuditDomain.V2, change.model_name, before, after).described()
    return {"diff": diff_html(described["payload"] if before or after else None), "warning": warning}


@admin.register(QueuedChange)
class QueuedChangeAdmin(ReadOnly, ModelAdmin):
    list_display = ["id", "model_name", "category", "operation", "status", "requested_username"]
    list_display += ["requested_at", "batch"]
    list_display_links = ["id", "model_name"]
    list_filter = ["status", "operation", "category"]
    list_select_related = ["batch"]
    search_fields = ["model_name", "requested_username", "batch_title"]
    search_help_text = "Searches records' names, requestors and batch titles."
    ordering = ["-id"]
    actions = ["approve_selected", "apply_selected"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        return queue.changes().defer("payload", "replaced")

    def get_model_perms(self, request: HttpRequest) -> dict[str, bool]:
        """Keeps the queue off the index of a site that takes no requests."""
        return super().get_model_perms(request) if options().API_KEY_USER else {}

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super().has_view_permission(request, obj) or keys.APPROVER in keys.roles_of(request.user)

    def has_decide_permission(self, request: HttpRequest) -> bool:
        return keys.APPROVER in keys.roles_of(request.user) and ModelReferenceManager().supports_writes()

    def get_urls(self) -> list[Any]:
        # Outside ATOMIC_REQUESTS: SQLite does not let a transaction that has read wait for the queue's lock.
        review = transaction.non_atomic_requests(self.admin_site.admin_view(self.review_view))
        name = "autocache_refs_queuedchange_change"
        inherited = [pattern for pattern in super().get_urls() if pattern.name != name]
        return [path("<int:object_id>/change/", review, name=name), *inherited]

    def review_view(self, request: HttpRequest, object_id: int) -> HttpResponse:
        may_decide = self.has_decide_permission(request)
        if not (may_decide if request.method == "POST" else self.has_view_permission(request)):
            raise PermissionDenied
        if (change := queue.changes().filter(pk=object_id).first()) is None:
            raise Http404(f"There is no change {object_id}.")
        form = DecisionForm(request.POST if request.method == "POST" else None)
        if form.is_valid():
            if self._decide(request, [change.pk], **form.cleaned_data):
                return redirect(request.get_full_path())
            change = queue.find(change.pk)
        steps = [(step, getattr(change, f"{step}_username"), getattr(change, f"{step}_at")) for step in STEPS]
        context = {
            **self.admin_site.each_context(request),
            **_comparison(change),
            "title": f"Change {change.pk}: {change}",
            "opts": self.opts,
            "has_view_permission": True,
            "original": change,
            "change": change,
            "steps": [step for step in steps if step[2]],
            "form": form if may_decide and change.status in WAITING else None,
        }
        request.current_app = self.admin_site.name
        return TemplateResponse(request, "autocache_refs/review.html", context)

    @admin.action(description="Approve selected changes", permissions=["decide"])
    def approve_selected(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        self._decide_on_all(request, queryset, "approve")

    @admin.action(description="Apply selected changes", permissions=["decide"])
    def apply_selected(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        self._decide_on_all(request, queryset, "apply")

    def _decide_on_all(self, request: HttpRequest, queryset: QuerySet[Any], decision: str) -> None:
        ids = list(queryset.order_by("id").values_list("pk", flat=True)[: MAX_ITEMS + 1])
        if len(ids) > MAX_ITEMS:
            self.message_user(request, f"Select at most {MAX_ITEMS} changes.", messages.ERROR)
        else:
            self._decide(request, ids, decision)

    def _decide(
        self, request: HttpRequest, ids: list[int], decision: str, title: str = "", reason: str = ""
    ) -> bool:
        """Tells the user what happened, and returns whether all of it did."""
        done, failure = 0, None
        try:
            if decision == "reject":
                queue.review(request.user, reject=ids, title=title, reason=reason, rejectable=WAITING)
            elif decision != "apply":
                queue.review(request.user, approve=ids, title=title)
            done = len(ids)
        except Refused as refusal:
            failure = refusal.detail
        if done and DONE[decision] == "applied":
            applied, stopped = queue.apply_each(ModelReferenceManager(), request.user, ids)
            done, failure = len(applied), stopped and stopped[1].detail
        if done:
            text = f"{done} change{' was' if done == 1 else 's were'} {DONE[decision]}."
            self.message_user(request, text, messages.SUCCESS)
        if failure:
            self.message_user(request, failure, messages.ERROR)
        return not failure
