"""Requesting, reviewing and applying changes, for the routes and the admin alike."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.db import DatabaseError, router, transaction
from django.db.models import F, QuerySet
from django.utils import timezone

from autocache_refs.references.api.routing import Refused
from autocache_refs.references.api.views import NoRecord
from autocache_refs.references.database import rows
from autocache_refs.references.errors import InvalidData, ReadOnlyBackend, SourceError, quoted
from autocache_refs.references.horde.service import stored
from autocache_refs.references.horde.service.models import ChangeBatch, QueuedChange, ServiceMark, Status
from autocache_refs.references.horde.service.proposals import proposed
from autocache_refs.references.kinds import AuditOperation, Record
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import encode
from autocache_refs.support.logs import logger

LOCK = "queue"


def _database() -> str:
    return router.db_for_write(QueuedChange)


def changes() -> QuerySet[QueuedChange]:
    return QueuedChange.objects.using(_database())


def batches() -> QuerySet[ChangeBatch]:
    return ChangeBatch.objects.using(_database())


def find(change_id: int) -> QueuedChange:
    if (change := changes().filter(pk=change_id).first()) is None:
        raise Refused(404, f"There is no change {change_id}.")
    return change


def _signed(step: str, user: Any) -> dict[str, Any]:
    now = timezone.now()
    who = {f"{step}_by": str(user.pk), f"{step}_username": user.get_username()}
    return {**who, f"{step}_at": now, "updated_at": now}


@contextmanager
def _deciding() -> Iterator[None]:
    """A transaction in which every other approver waits."""
    try:
        with transaction.atomic(_database()):
            # An UPDATE and then an upsert, for the reasons that rows.writing() gives.
            if not ServiceMark.objects.using(_database()).filter(name=LOCK).update(seconds=F("seconds")):
                rows.upsert([ServiceMark(name=LOCK)], key=["name"], fields=["seconds"])
            yield
    except (DatabaseError, KeyError, OSError, ReadOnlyBackend, SourceError) as error:
        logger.exception("A decision on the approval queue could not be written.")
        raise Refused(503, "This could not be written. The site's log has the cause.") from error


def _move(ids: Sequence[int], start: Sequence[Status], **values: Any) -> None:
    """The condition is in the UPDATE, which sees the latest status at every level of isolation."""
    found = changes().filter(pk__in=ids, status__in=start)
    wrong = set(ids) - set(found.values_list("pk", flat=True))
    if wrong or found.update(**values) != len(ids):
        raise Refused(400, f"Change {min(wrong or ids)} is not {' or '.join(start)}.")


def request(
    manager: ModelReferenceManager,
    user: Any,
    operation: AuditOperation,
    category: str,
    name: str,
    record: Record | None = None,
) -> QueuedChange:
    change = QueuedChange(
        category=category,
        model_name=name,
        operation=operation.value,
        payload=record,
        keeps_licensing=record is not None and "licensing" not in record,
        **_signed("requested", user),
    )
    current = stored.current(manager, category, name)
    if refusal := conflict(change, current):
        raise refusal
    change.payload = _storable(proposed(change, current))
    change.save(using=_database())
    return change


def _storable(record: Record | None) -> Record | None:
    try:
        encode(record or {})
    except InvalidData as error:
        raise Refused(422, f"With the fields that it keeps, {error}.") from None
    return record


def conflict(change: QueuedChange, current: Record | None) -> Refused | None:
    if change.operation != AuditOperation.CREATE:
        return NoRecord(change.category, change.model_name) if current is None else None
    detail = f"The category {quoted(change.category)} already has a record {quoted(change.model_name)}."
    return None if current is None else Refused(409, detail)


def review(
    user: Any,
    approve: Sequence[int] = (),
    reject: Sequence[int] = (),
    *,
    title: str = "",
    reason: str = "",
    rejectable: Sequence[Status] = (Status.PENDING,),
) -> ChangeBatch | None:
    """Decides all of these or none. Returns the batch that the approved ones joined."""
    if not approve and not reject:
        raise Refused(422, "Name a change to approve or to reject.")
    if both := set(approve) & set(reject):
        raise Refused(422, f"Change {min(both)} cannot be both approved and rejected.")
    if reject and not reason:
        raise Refused(422, "Give a reason for rejecting.")
    with _deciding():
        batch, signed = None, _signed("approved", user)
        if approve:
            # Checked first, since a rollback does not give a new batch's number back.
            _move(approve, [Status.PENDING], status=Status.APPROVED, batch_title=title, **signed)
        if reject:
            values = {"batch": None, "batch_title": title, "reject_reason": reason}
            _move(reject, rejectable, status=Status.REJECTED, **values, **_signed("rejected", user))
            _close_batch()
        if approve:
            batch = batches().filter(applied_at=None).first() or batches().create(
                title=title, approved_by=signed["approved_by"], approved_at=signed["approved_at"]
            )
            changes().filter(pk__in=approve).update(batch=batch)
    return batch


def _close_batch() -> None:
    batch = batches().filter(applied_at=None).first()
    if batch is None or changes().filter(batch=batch, status=Status.APPROVED).exists():
        return
    if last := changes().filter(batch=batch).order_by("-applied_at").values_list("applied_at").first():
        batches().filter(pk=batch.pk).update(applied_at=last[0])
    else:  # each of its changes was rejected after all
        batch.delete()


def apply(manager: ModelReferenceManager, user: Any, change_id: int, job_id: str = "") -> QueuedChange:
    """Writes the record, its audit event and the change's status in one transaction.

    Horde's status `applying` stands for that transaction, so nobody sees it and no crash leaves it behind.
    """
    with _deciding():
        change = find(change_id)
        _move([change_id], [Status.APPROVED], status=Status.APPLIED, **_signed("applied", user))
        category, name = change.category, change.model_name
        with stored.locked(manager, category):
            current = stored.current(manager, category, name)
            if refusal := conflict(change, current):
                raise Refused(400, f"{refusal.detail} That was not so when change {change_id} was requested.")
            try:
                record = _storable(proposed(change, current))
            except Refused as too_large:
                raise Refused(400, too_large.detail) from None
            changes().filter(pk=change_id).update(payload=record, replaced=current)
            _close_batch()
            # Last, since a backend that is not the database cannot be rolled back.
            author = {"logical_user_id": user.get_username(), "request_id": job_id or f"change-{change_id}"}
            if record is None:
                manager.delete_model(category, name, **author)
            else:
                manager.update_model(category, name, record, **author)
    return find(change_id)


def apply_each(
    manager: ModelReferenceManager, user: Any, ids: Iterable[int], job_id: str = ""
) -> tuple[list[QueuedChange], tuple[int, Refused] | None]:
    """Those that were applied, and the failure that ended it, if one did."""
    applied = []
    for change_id in ids:
        try:
            applied.append(apply(manager, user, change_id, job_id))
        except Refused as refusal:
            return applied, (change_id, refusal)
    return applied, None
