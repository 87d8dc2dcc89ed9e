"""The approval queue, and what the service remembers between requests."""

from django.db import models
from django.utils import timezone

from autocache_refs.references import names
from autocache_refs.references.fields import NameField, RecordField
from autocache_refs.references.kinds import AuditOperation

MAX_LABEL = 255
MAX_REASON = 2000

# Each has three columns in QueuedChange: who, by id and by name, and when.
STEPS = ("requested", "approved", "rejected", "applied")


class Status(models.TextChoices):
    PENDING = "pending"
    APPROVED = "approved"
    REJECTED = "rejected"
    APPLIED = "applied"


class ChangeBatch(models.Model):
    """Approved changes that are applied together. It takes more until none of them is waiting."""

    title = models.CharField(max_length=MAX_LABEL, blank=True)
    approved_by = models.CharField(max_length=MAX_LABEL)
    approved_at = models.DateTimeField()
    applied_at = models.DateTimeField(null=True)

    class Meta:
        ordering = ["-id"]
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.pk}: {self.title}" if self.title else str(self.pk)


class QueuedChange(models.Model):
    """A write that waits for approval. It names its record and its users in text, so it outlives them."""

    category = NameField(max_length=names.MAX_CATEGORY_BYTES)
    model_name = NameField("record", max_length=names.MAX_NAME)
    operation = models.CharField(max_length=10, choices=[(o.value, o.value) for o in AuditOperation])
    payload = RecordField(null=True)
    # The request had no `licensing`, so the record keeps whichever it has when the change is applied.
    keeps_licensing = models.BooleanField(default=False)
    # The record as it was just before the change was applied.
    replaced = RecordField(null=True)
    status = models.CharField(max_length=10, choices=Status, default=Status.PENDING)
    updated_at = models.DateTimeField(default=timezone.now)
    batch = models.ForeignKey(ChangeBatch, models.PROTECT, null=True, related_name="changes")
    batch_title = models.CharField(max_length=MAX_LABEL, blank=True)
    reject_reason = models.TextField(blank=True)

    requested_by = NameField(max_length=MAX_LABEL)
    requested_username = models.TextField("requested by")
    requested_at = models.DateTimeField()
    approved_by = NameField(max_length=MAX_LABEL, blank=True)
    approved_username = models.TextField(blank=True)
    approved_at = models.DateTimeField(null=True)
    rejected_by = NameField(max_length=MAX_LABEL, blank=True)
    rejected_username = models.TextField(blank=True)
    rejected_at = models.DateTimeField(null=True)
    applied_by = NameField(max_length=MAX_LABEL, blank=True)
    applied_username = models.TextField(blank=True)
    applied_at = models.DateTimeField(null=True)

    class Meta:
        ordering = ["id"]
        default_permissions = ("view",)
        permissions = [
            ("request_change", "Can request a change to a record"),
            ("approve_change", "Can approve, reject and apply changes"),
        ]
        indexes = [models.Index(fields=["status", "category"], name="autocache_change_status")]

    def __str__(self) -> str:
        return f"{self.operation} {self.model_name} in {self.category}"


class ServiceMark(models.Model):
    """A named row that the service's processes share: the queue's lock, and the time of the last change."""

    name = models.CharField(max_length=20, primary_key=True)
    digest = models.CharField(max_length=64, blank=True)
    seconds = models.BigIntegerField(default=0)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.name
