"""Editing categories and records, and reading their history."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django import forms
from django.contrib import admin, messages
from django.core.exceptions import ImproperlyConfigured, ValidationError
from django.db import DatabaseError, transaction
from django.db.models import Count, Q, QuerySet
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html
from django.utils.http import urlencode
from django.utils.text import Truncator

from autocache_refs.admin.permissions import ReadOnly
from autocache_refs.admin.uploads import Uploads
from autocache_refs.references.conf import SETTING, options
from autocache_refs.references.database import rows
from autocache_refs.references.database.audit import Author
from autocache_refs.references.database.diffs import diff_html
from autocache_refs.references.database.models import AuditEvent, Category, Reference
from autocache_refs.references.database.refresh import refresh
from autocache_refs.references.errors import SourceError
from autocache_refs.references.kinds import ReplicateMode
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import dumps
from autocache_refs.references.sources.locations import open_source

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
    StackedInline = admin.StackedInline[Any, Any]
    ModelForm = forms.ModelForm[Any]
else:
    ModelAdmin, StackedInline, ModelForm = admin.ModelAdmin, admin.StackedInline, forms.ModelForm

# A larger category is edited from the list of records. Its form would pass Django's limit on fields.
MAX_INLINE_ROWS = 50
EVENT_COLUMNS = ("created_at", "operation", "category", "model_name", "domain", "logical_user_id")
STYLES = {"all": ["autocache_refs/references.css"]}


def _author(request: HttpRequest) -> Author:
    return Author(ModelReferenceManager().audit_writer, request.user.get_username())


def _editable() -> bool:
    """A replica's edits would be lost at its next refresh."""
    return ModelReferenceManager().mode is ReplicateMode.PRIMARY


def _link(admin_: ModelAdmin, model: str, text: str, **filters: Any) -> str:
    url = reverse(f"admin:autocache_refs_{model}_changelist", current_app=admin_.admin_site.name)
    return format_html('<a href="{}?{}">{}</a>', url, urlencode(filters), text)


class PrimaryOnly:
    """Read-only on a replica."""

    def has_add_permission(self, request: HttpRequest, *args: Any) -> bool:
        return _editable() and super().has_add_permission(request, *args)  # type: ignore[misc]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return _editable() and super().has_change_permission(request, obj)  # type: ignore[misc]

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return _editable() and super().has_delete_permission(request, obj)  # type: ignore[misc]


class ShowsRecords(PrimaryOnly):
    """For those who may only view, shows JSON where Django would show a Python dict."""

    def _shown(self, request: HttpRequest, obj: Any) -> list[str]:
        may_edit = obj is None or self.has_change_permission(request, obj)
        return ["record", "legacy"] if may_edit else ["record_text", "legacy_text"]

    @admin.display(description="record")
    def record_text(self, row: Reference) -> str:
        return self._text(row.record)

    @admin.display(description="legacy form")
    def legacy_text(self, row: Reference) -> str:
        return self._text(row.legacy)

    def _text(self, record: Any) -> str:
        return (
            "-" if record is None else format_html('<pre class="reference-json">{}</pre>', dumps(record, 2))
        )


class ReferenceForm(ModelForm):
    def clean(self) -> dict[str, Any] | None:
        values = self.cleaned_data
        if values.get("record", "") is None and values.get("legacy", "") is None:
            self.add_error("record", ValidationError("Enter a record, a legacy form, or both.", "required"))
        return super().clean()


class ReferenceInline(ShowsRecords, StackedInline):
    model = Reference
    form = ReferenceForm
    extra = 0
    show_change_link = True
    readonly_fields = ["record_text", "legacy_text"]

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["name", *self._shown(request, obj)]


@admin.register(Category)
class CategoryAdmin(PrimaryOnly, Uploads):
    list_display = ["name", "records", "changed_at", "history"]
    search_fields = ["name"]
    ordering = ["name"]
    actions = ["refresh_from_source"]
    inlines = [ReferenceInline]

    class Media:
        css = STYLES

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        has_record = Q(references__record__isnull=False)
        counts = {"row_count": Count("references"), "record_count": Count("references", filter=has_record)}
        found: QuerySet[Any] = super().get_queryset(request).annotate(**counts)
        return found

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> list[str]:
        # Files, replicas and the audit trail all know a category by its name.
        return ["name", "records", "changed_at", "history"] if obj else []

    def get_inlines(self, request: HttpRequest, obj: Any) -> Any:
        if request.method == "POST":  # the page may be from before the category grew or shrank
            return self.inlines if "references-TOTAL_FORMS" in request.POST else []
        return self.inlines if getattr(obj, "row_count", 0) <= MAX_INLINE_ROWS else []

    @admin.display(ordering="record_count")
    def records(self, category: Any) -> str:
        count = category.record_count
        text = f"{count:,} record{'' if count == 1 else 's'}"
        return _link(self, "reference", text, category__id__exact=category.pk)

    def history(self, category: Category) -> str:
        return _link(self, "auditevent", "Audit events", category=category.name)

    def save_model(self, request: HttpRequest, obj: Category, form: Any, change: bool) -> None:
        if not change:  # nothing of an existing category can be edited but its rows
            obj.save()

    def save_formset(self, request: HttpRequest, form: Any, formset: Any, change: bool) -> None:
        edited, author = formset.save(commit=False), _author(request)
        rows.delete(form.instance.name, [row.pk for row in formset.deleted_objects], author)
        for row in edited:
            rows.save(row, author)

    def delete_model(self, request: HttpRequest, obj: Category) -> None:
        rows.delete_category(obj.name, _author(request))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        names = [category.name for category in queryset]
        with transaction.atomic(rows.primary()):
            for name in names:
                rows.delete_category(name, _author(request))

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Counts the records, where Django would load and list every one."""
        counts = {category.name: category.references.count() for category in objs}
        total = sum(counts.values())
        lacking = total and not request.user.has_perm("autocache_refs.delete_reference")
        listed = [f"Category: {name} (references: {count:,})" for name, count in counts.items()]
        return (
            listed,
            {"categories": len(counts), "references": total},
            {"reference"} if lacking else set(),
            [],
        )

    @admin.action(description="Refresh selected categories from the source", permissions=["refresh"])
    def refresh_from_source(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        if options().SOURCE is None:
            self.message_user(request, f"There is no source. Set {SETTING}['SOURCE'].", messages.ERROR)
            return
        for name in [category.name for category in queryset]:
            try:
                outcome = refresh(name, open_source().read(name), _author(request))
            except (SourceError, ImproperlyConfigured, DatabaseError) as error:
                self.message_user(request, f"{name} was not refreshed: {error}", messages.ERROR)
            else:
                self.message_user(request, f"{name}: {outcome}.", messages.SUCCESS)


class FormsFilter(admin.SimpleListFilter):
    title = parameter_name = "forms"
    CHOICES = {
        "both": ("Current and legacy", Q(record__isnull=False, legacy__isnull=False)),
        "current": ("Current only", Q(legacy__isnull=True)),
        "legacy": ("Legacy only", Q(record__isnull=True)),
    }

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(value, label) for value, (label, _) in self.CHOICES.items()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        chosen = self.CHOICES.get(self.value() or "")
        return queryset.filter(chosen[1]) if chosen else queryset


@admin.register(Reference)
class ReferenceAdmin(ShowsRecords, ModelAdmin):
    form = ReferenceForm
    list_display = ["name", "category", "preview", "has_legacy"]
    list_filter = ["category", FormsFilter]
    list_select_related = ["category"]
    search_fields = ["name", "record", "legacy"]
    search_help_text = "Searches names and the text of records."
    ordering = ["category_id", "position", "id"]
    readonly_fields = ["record_text", "legacy_text", "history"]

    class Media:
        css = STYLES

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["category", "name", *self._shown(request, obj), *(["history"] if obj else [])]

    @admin.display(description="record")
    def preview(self, row: Reference) -> str:
        shown = {
            key: value for key, value in (row.record or {}).items() if (key, value) != ("name", row.name)
        }
        text = Truncator(", ".join(f"{key}: {dumps(value)}" for key, value in shown.items())[:200]).chars(100)
        return "-" if row.record is None else format_html('<code class="reference-preview">{}</code>', text)

    @admin.display(boolean=True, description="legacy form")
    def has_legacy(self, row: Reference) -> bool:
        return row.legacy is not None

    def history(self, row: Reference) -> str:
        return _link(self, "auditevent", "Audit events", category=row.category.name, model_name=row.name)

    def save_model(self, request: HttpRequest, obj: Reference, form: Any, change: bool) -> None:
        rows.save(obj, _author(request))

    def delete_model(self, request: HttpRequest, obj: Reference) -> None:
        rows.delete(obj.category.name, [obj.pk], _author(request))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        grouped: dict[str, list[int]] = {}
        for name, pk in queryset.values_list("category__name", "pk"):
            grouped.setdefault(name, []).append(pk)
        with transaction.atomic(rows.primary()):
            for name in sorted(grouped):
                rows.delete(name, grouped[name], _author(request))


@admin.register(AuditEvent)
class AuditEventAdmin(ReadOnly, ModelAdmin):
    list_display = [*EVENT_COLUMNS, "summary"]
    list_filter = ["operation", "domain", "category", "created_at"]
    search_fields = ["model_name", "logical_user_id", "request_id"]
    search_help_text = "Searches records' names, users and request ids."
    fields = (*EVENT_COLUMNS, "request_id", "changes")
    readonly_fields = ["changes"]

    class Media:
        css = STYLES

    @admin.display(description="fields changed")
    def summary(self, event: AuditEvent) -> str:
        return Truncator(", ".join((event.payload or {}).get("delta", ()))).chars(60) or "-"

    def changes(self, event: AuditEvent) -> str:
        return diff_html(event.payload)
