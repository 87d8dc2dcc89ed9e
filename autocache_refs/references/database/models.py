"""Categories, their records, and the audit trail."""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

from django.core.exceptions import ValidationError
from django.db import models, router
from django.utils import timezone

from autocache_refs import CacheController, RelatedCacheController
from autocache_refs.references import names
from autocache_refs.references.database.ordering import GAP, UNPLACED
from autocache_refs.references.errors import InvalidData
from autocache_refs.references.fields import JSONTextField, NameField, RecordField
from autocache_refs.references.kinds import AuditDomain, AuditOperation, Records

# The columns of Reference that hold each form, and its place in that form's order.
COLUMNS = {AuditDomain.V2: ("record", "position"), AuditDomain.LEGACY: ("legacy", "legacy_position")}


def _clean_name(check: Callable[[str], str], name: str) -> None:
    try:
        if name:  # an empty one is reported by the field
            check(name)
    except InvalidData as error:
        raise ValidationError({"name": f"T{str(error)[1:]}."}) from None


class Category(models.Model):
    """An ordered set of named records."""

    name = NameField(max_length=names.MAX_CATEGORY_BYTES, unique=True)
    changed_at = models.DateTimeField("last changed", default=timezone.now, editable=False)

    cache = RelatedCacheController()

    class Meta:
        ordering = ["name"]
        verbose_name_plural = "categories"

    def __str__(self) -> str:
        return self.name

    def save(self, *args: Any, **kwargs: Any) -> None:
        names.check_category(self.name)
        super().save(*args, **kwargs)

    def clean(self) -> None:
        _clean_name(names.check_category, self.name)


class Reference(models.Model):
    """A name in a category, with its current form, its legacy form, or both."""

    category = models.ForeignKey(Category, models.CASCADE, related_name="references")
    name = NameField(max_length=names.MAX_NAME)
    record = RecordField(null=True, blank=True, help_text="A JSON object.")
    legacy = RecordField("legacy form", null=True, blank=True, help_text="Optional. Served to v1 clients.")
    position = models.BigIntegerField(default=UNPLACED, editable=False)
    legacy_position = models.BigIntegerField(default=UNPLACED, editable=False)

    cache = RelatedCacheController()

    class Meta:
        ordering = ["position", "id"]
        constraints = [models.UniqueConstraint(fields=["category", "name"], name="autocache_reference_name")]
        indexes = [models.Index(fields=["category", "position"], name="autocache_reference_order")]

    def __str__(self) -> str:
        return self.name

    def save(self, *args: Any, **kwargs: Any) -> None:
        names.check_name(self.name)
        if self._state.adding:
            for domain, (form, position) in COLUMNS.items():
                if getattr(self, form) is not None and getattr(self, position) == UNPLACED:
                    self._place_last(domain, kwargs.get("using"))
        super().save(*args, **kwargs)

    def clean(self) -> None:
        _clean_name(names.check_name, self.name)

    def _place_last(self, domain: AuditDomain, using: str | None = None) -> None:
        form, position = COLUMNS[domain]
        rows = Reference.objects.using(using or router.db_for_write(Reference, instance=self))
        rows = rows.filter(category=self.category, **{f"{form}__isnull": False})
        last = rows.order_by(f"-{position}").values_list(position, flat=True).first()
        setattr(self, position, (last or 0) + GAP)


def records_in(rows: Iterable[Reference], domain: AuditDomain) -> Records:
    """One form of these rows, in that form's order."""
    form, position = COLUMNS[domain]
    ordered = sorted(rows, key=attrgetter(position, "pk"))
    return {row.name: record for row in ordered if (record := getattr(row, form)) is not None}


class AuditEvent(models.Model):
    """One write to one form of a record. It names them in text, so that it outlives them."""

    created_at = models.DateTimeField("time", default=timezone.now)
    domain = models.CharField("form", max_length=10, choices=[(d.value, d.value) for d in AuditDomain])
    category = NameField(max_length=names.MAX_CATEGORY_BYTES)
    model_name = NameField("record", max_length=names.MAX_NAME)
    operation = models.CharField(max_length=10, choices=[(o.value, o.value) for o in AuditOperation])
    logical_user_id = models.TextField("user")
    request_id = models.TextField(null=True, blank=True)
    payload = JSONTextField(null=True, blank=True)

    cache = CacheController()

    class Meta:
        ordering = ["-id"]
        default_permissions = ("view",)
        indexes = [models.Index(fields=["category", "model_name"], name="autocache_audit_record")]

    def __str__(self) -> str:
        return f"{self.operation} {self.model_name} in {self.category}"
