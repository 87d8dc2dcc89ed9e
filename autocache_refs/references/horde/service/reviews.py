"""The routes that read the queue and decide on it."""

import time
from collections.abc import Iterable
from typing import Any

from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse

from autocache_refs.references.api.inputs import Body, Query
from autocache_refs.references.api.routing import Refused, reply
from autocache_refs.references.horde.service import keys, known, queue
from autocache_refs.references.horde.service.models import (
    MAX_LABEL,
    MAX_REASON,
    STEPS,
    ChangeBatch,
    QueuedChange,
    Status,
)
from autocache_refs.references.horde.service.proposals import field_diffs, proposed
from autocache_refs.references.horde.service.stored import seconds
from autocache_refs.references.kinds import AuditDomain, AuditOperation
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot

DOMAIN = AuditDomain.V2.value
STATUSES = [*Status.values, "applying"]


def shown(change: QueuedChange) -> dict[str, Any]:
    fields = {
        "change_id": change.pk,
        "category": change.category,
        "model_name": change.model_name,
        "operation": change.operation,
        "payload": change.payload,
        "status": str(change.status),
        "updated_at": seconds(change.updated_at),
        "batch_id": change.batch_id,
        "batch_title": change.batch_title or None,
        "reject_reason": change.reject_reason or None,
    }
    for step in STEPS:
        fields |= {name: getattr(change, name) or None for name in (f"{step}_by", f"{step}_username")}
        fields[f"{step}_at"] = seconds(getattr(change, f"{step}_at"))
    return fields


def _each_shown(changes: Iterable[QueuedChange]) -> list[dict[str, Any]]:
    return [shown(change) for change in changes]


# Reading, with any valid key.


def pending_records(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    keys.key_holder(request)
    known.require(manager, category)
    waiting = queue.changes().filter(category=category, status__in=[Status.PENDING, Status.APPROVED])
    written = waiting.exclude(operation=AuditOperation.DELETE.value)
    return Snapshot.of(dict(written.values_list("model_name", "payload")))  # the latest of a name wins


def changes(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    keys.key_holder(request)
    query = Query(request)
    filters = {
        "status__in": query.texts("statuses", STATUSES) or None,
        "category__in": query.texts("categories") or None,
        "requested_by__in": query.texts("requested_by") or None,
        "batch": query.number("batch_id"),
        "model_name": query.text("model_name"),
    }
    found = queue.changes().filter(**{name: value for name, value in filters.items() if value is not None})
    offset, limit = query.page()
    items = _each_shown(found[offset : offset + limit])
    return Snapshot.of({"items": items, "total": found.count(), "offset": offset, "limit": limit})


def change(request: HttpRequest, manager: ModelReferenceManager, change_id: int) -> Snapshot:
    keys.key_holder(request)
    return Snapshot.of(shown(queue.find(change_id)))


def diff(request: HttpRequest, manager: ModelReferenceManager, change_id: int) -> Snapshot:
    keys.key_holder(request)
    change = queue.find(change_id)
    try:
        before = known.record(request, manager, change.category, change.model_name).load()
    except Refused as refusal:
        if refusal.status not in (404, 422):
            raise
        before = None
    after = proposed(change, before)
    diffs = list(field_diffs(before or {}, after or {}))
    if (before is None) != (after is None):
        net = "added" if before is None else "deleted"
    else:
        net = "modified" if diffs else "unchanged"
    fields = shown(change)
    return Snapshot.of(
        {name: fields[name] for name in ("change_id", "category", "model_name", "operation")}
        | {"current_state": before, "proposed_state": after, "net_operation": net, "field_diffs": diffs}
    )


def undecided(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    keys.key_holder(request)
    pending = _each_shown(queue.changes().filter(status=Status.PENDING))
    counted = {"pending_changes": pending, "total_pending": len(pending)}
    return Snapshot.of({"domain": DOMAIN, **counted, "generated_at": int(time.time())})


def _batches() -> QuerySet[Any]:
    return queue.batches().annotate(total=Count("changes")).order_by("-id")


def _find_batch(batch_id: int) -> ChangeBatch:
    batch: ChangeBatch | None = _batches().filter(pk=batch_id).first()
    if batch is None:
        raise Refused(404, f"There is no batch {batch_id}.")
    return batch


def _batch_shown(batch: Any) -> dict[str, Any]:
    return {
        "batch_id": batch.pk,
        "batch_title": batch.title or None,
        "approved_by": batch.approved_by,
        "approved_at": seconds(batch.approved_at),
        "applied_at": seconds(batch.applied_at),
        "total_change_count": batch.total,
    }


def batches(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    keys.key_holder(request)
    query = Query(request)
    cursor, limit = query.number("cursor"), query.number("limit", 1, 50) or 10
    found = list((_batches() if cursor is None else _batches().filter(pk__lt=cursor))[: limit + 1])
    next_cursor = found[limit - 1].pk if len(found) > limit else None
    page = [_batch_shown(batch) for batch in found[:limit]]
    return Snapshot.of({"domain": DOMAIN, "next_cursor": next_cursor, "batches": page})


def batch(request: HttpRequest, manager: ModelReferenceManager, batch_id: int) -> Snapshot:
    keys.key_holder(request)
    summary = _batch_shown(_find_batch(batch_id))
    return Snapshot.of(summary | {"changes": _each_shown(queue.changes().filter(batch=batch_id))})


# Deciding, as an approver.


def review(request: HttpRequest, manager: ModelReferenceManager) -> HttpResponse:
    user = keys.writer(request, manager, keys.APPROVER)
    body = Body(request)
    approve, reject = body.ids("approved_ids"), body.ids("rejected_ids")
    title, reason = body.text("batch_title", MAX_LABEL), body.text("reject_reason", MAX_REASON)
    batch = queue.review(user, approve, reject, title=title, reason=reason)
    return reply(
        {
            "batch_id": batch and batch.pk,
            "batch_title": title,
            "approved": _each_shown(queue.changes().filter(pk__in=approve)),
            "rejected": _each_shown(queue.changes().filter(pk__in=reject)),
        }
    )


def apply_one(request: HttpRequest, manager: ModelReferenceManager, change_id: int) -> HttpResponse:
    user = keys.writer(request, manager, keys.APPROVER)
    job_id = Body(request).text("job_id", MAX_LABEL)
    return reply({"record": shown(queue.apply(manager, user, change_id, job_id))})


def apply_many(
    request: HttpRequest, manager: ModelReferenceManager, batch_id: int | None = None
) -> HttpResponse:
    """What is still to be applied of the batch that the path names, or else the changes in the body."""
    user = keys.writer(request, manager, keys.APPROVER)
    body = Body(request)
    if batch_id is not None:
        waiting = queue.changes().filter(batch=_find_batch(batch_id), status=Status.APPROVED)
        ids = list(waiting.values_list("pk", flat=True))
    elif not (ids := body.ids("change_ids")):
        raise Refused(422, "change_ids must name a change.")
    applied, failure = queue.apply_each(manager, user, ids, body.text("job_id", MAX_LABEL))
    if failure is None:
        return reply({"applied": _each_shown(applied)})
    change_id, refusal = failure
    failed = {"failed_change_id": change_id, "failed_error": refusal.detail}
    raise Refused(refusal.status, refusal.detail, applied=_each_shown(applied), **failed)
