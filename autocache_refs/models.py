from django.db import models

from autocache_refs.references.database.models import AuditEvent, Category, Reference
from autocache_refs.references.horde.service.models import ChangeBatch, QueuedChange, ServiceMark

__all__ = [
    "AuditEvent",
    "Category",
    "ChangeBatch",
    "PendingInvalidation",
    "QueuedChange",
    "Reference",
    "ServiceMark",
]


class PendingInvalidation(models.Model):
    """A write to `table_name` that the cache `backend` could not be told about."""

    backend = models.CharField(max_length=255)
    table_name = models.CharField(max_length=255)

    class Meta:
        default_permissions = ()
        permissions = [
            ("view_dashboard", "Can view the cache dashboard"),
            ("operate_cache", "Can invalidate and warm the cache"),
        ]

    def __str__(self) -> str:
        return f"{self.table_name} in {self.backend}"
