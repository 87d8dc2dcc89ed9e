"""Who changed which record, and how."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple, Self

from django.db import router, transaction

from autocache_refs.references.database.batches import batches
from autocache_refs.references.database.models import AuditEvent
from autocache_refs.references.kinds import AuditDomain, AuditOperation, Record
from autocache_refs.references.records import Encoded, dumps
from autocache_refs.support.logs import logger


class AuditPayload(dict[str, Any]):
    """`{"after": ...}`, `{"before": ...}` or `{"delta": ...}`."""

    @classmethod
    def from_create(cls, record: Record) -> Self:
        return cls(after=deepcopy(record))

    @classmethod
    def from_delete(cls, record: Record) -> Self:
        return cls(before=deepcopy(record))

    @classmethod
    def from_update(cls, before: Record, after: Record) -> Self:
        """The top-level fields that differ. A side that lacks the field has None."""
        delta = {
            field: {"old": before.get(field), "new": after.get(field)}
            for field in {**before, **after}
            # As text, because Python holds 1, 1.0 and True to be equal.
            if (field in before) != (field in after) or dumps(before[field]) != dumps(after[field])
        }
        return cls(delta=deepcopy(delta))


class AuditTrailWriter:
    """Stores events as `AuditEvent` rows."""

    def append_event(
        self,
        *,
        domain: AuditDomain,
        category: str,
        model_name: str,
        operation: AuditOperation,
        logical_user_id: str,
        request_id: str | None = None,
        payload: AuditPayload | None = None,
    ) -> AuditEvent | None:
        """Returns the row, or None after logging why it could not be stored."""
        with harmless(category):
            return AuditEvent.objects.create(
                domain=AuditDomain(domain).value,
                category=category,
                model_name=model_name,
                operation=AuditOperation(operation).value,
                logical_user_id=logical_user_id,
                request_id=request_id,
                payload=payload,
            )
        return None


class Change(NamedTuple):
    """A write to one form of a record. None stands for "did not exist"."""

    domain: AuditDomain
    name: str
    before: Record | None
    after: Record | None

    def described(self) -> dict[str, Any]:
        if self.before is None:
            operation, payload = AuditOperation.CREATE, AuditPayload(after=self.after)
        elif self.after is None:
            operation, payload = AuditOperation.DELETE, AuditPayload(before=self.before)
        else:
            operation, payload = AuditOperation.UPDATE, AuditPayload.from_update(self.before, self.after)
        return {"domain": self.domain, "model_name": self.name, "operation": operation, "payload": payload}


class Author(NamedTuple):
    """Whom writes are audited under. Without a user they are not audited."""

    writer: AuditTrailWriter
    user: str | None
    request_id: str | None = None

    def audit(self, category: str, changes: Iterable[Change]) -> None:
        if self.user is None:
            return
        shared = {"category": category, "logical_user_id": self.user, "request_id": self.request_id}
        events = ({**change.described(), **shared} for change in changes)
        if type(self.writer) is not AuditTrailWriter:  # a site's own writer must see each event
            for event in events:
                with harmless(category):
                    self.writer.append_event(**event)
            return
        rows = (AuditEvent(**event | {"payload": Encoded(dumps(event["payload"]))}) for event in events)
        for batch in batches(rows, lambda row: len(row.payload)):
            with harmless(category):
                AuditEvent.objects.bulk_create(batch)


@contextmanager
def harmless(category: str) -> Iterator[None]:
    """The savepoint keeps a failed statement from spoiling the caller's transaction."""
    try:
        with transaction.atomic(router.db_for_write(AuditEvent)):
            yield
    except Exception:
        logger.exception("A write to the category %r could not be audited.", category)
