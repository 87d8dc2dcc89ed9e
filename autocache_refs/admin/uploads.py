"""Loading a category from an uploaded file: choose it, see what would change, confirm."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import django
from django import forms
from django.conf import settings
from django.contrib import admin, messages
from django.core import signing
from django.core.exceptions import ImproperlyConfigured, PermissionDenied, ValidationError
from django.db import DatabaseError
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse

from autocache_refs.references.conf import text_encoding
from autocache_refs.references.database import rows
from autocache_refs.references.database.audit import Author
from autocache_refs.references.database.diffs import diff_html
from autocache_refs.references.database.refresh import MassPrune, Outdated, Plan, preview, refresh
from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats import decoding
from autocache_refs.references.kinds import AuditDomain, AuditOperation, Format, Records, ReplicateMode
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.names import check_category
from autocache_refs.references.sources.contents import SUFFIXES, Contents
from autocache_refs.references.sources.locations import FileSource
from autocache_refs.support import validators as v

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

CONFIRM_SECONDS = 3600
# Of each kind of change, so many are shown as diffs, and so many more by name.
MAX_DIFFS, MAX_NAMES = 50, 2000
MAX_DIFF_CHARACTERS = 1_000_000
# Room in the confirming request for its other fields.
OTHER_FIELDS = 1024

HEADINGS = {
    AuditOperation.DELETE: "Removed",
    AuditOperation.UPDATE: "Changed",
    AuditOperation.CREATE: "Added",
}


@dataclass(frozen=True)
class Upload:
    """It travels signed in the page, so any process can confirm it and the server keeps nothing."""

    file_name: str
    category: str
    records: Records
    legacy: Records | None
    prune: bool
    mass_prune: bool

    @property
    def contents(self) -> Contents:
        return Contents(self.records, self.legacy)


class UploadForm(forms.Form):
    file = forms.FileField(
        allow_empty_file=True,
        help_text="JSON, JSON Lines, YAML, CSV or an Excel workbook.",
        widget=forms.FileInput({"accept": ",".join(SUFFIXES)}),
    )
    category = forms.CharField(required=False, help_text="Leave empty to use the name of the file.")
    format = forms.ChoiceField(
        label="Contents",
        required=False,
        choices=[(Format.V2.value, "Current records"), (Format.HORDE_LEGACY.value, "Horde's legacy records")],
    )
    encoding = forms.CharField(required=False, help_text="For a file that is not Unicode, such as cp1252.")
    prune = forms.BooleanField(label="Delete the records that the file lacks", required=False)
    mass_prune = forms.BooleanField(label="Even if it lacks nearly all of them", required=False)

    def clean_encoding(self) -> str | None:
        try:
            return text_encoding(name) if (name := self.cleaned_data["encoding"]) else None
        except v.Expected as expected:
            raise ValidationError(f"Enter {expected}.") from None

    def upload(self) -> Upload:
        values, file = self.cleaned_data, self.cleaned_data["file"]
        if file.size > decoding.MAX_FILE_SIZE:
            raise decoding.too_large(file.name)
        format = Format(values["format"] or Format.V2)
        source = FileSource(file.name, format, values["encoding"], file.read, file.name, values["category"])
        contents = source.read(source.category)
        return Upload(file.name, source.category, *contents, values["prune"], values["mass_prune"])


class Uploads(ModelAdmin):
    """For the admin of categories."""

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(self.upload_view)
        return [path("upload/", view, name="autocache_refs_category_upload"), *super().get_urls()]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        context = {"may_upload": self.has_upload_permission(request), **(extra_context or {})}
        return super().changelist_view(request, context)

    def has_refresh_permission(self, request: HttpRequest) -> bool:
        return all(_may(request, name) for name in ("change_category", "add_reference", "change_reference"))

    def has_upload_permission(self, request: HttpRequest) -> bool:
        """Unlike a refresh, an upload is an edit, which a replica would lose."""
        return self.has_refresh_permission(request) and ModelReferenceManager().mode is ReplicateMode.PRIMARY

    def upload_view(self, request: HttpRequest) -> HttpResponse:
        if not self.has_upload_permission(request):
            raise PermissionDenied
        is_upload = request.method == "POST" and "upload" not in request.POST
        form = UploadForm(request.POST, request.FILES) if is_upload else UploadForm()
        if not _may(request, "delete_reference"):
            for name in ("prune", "mass_prune"):
                form.fields[name].widget = forms.HiddenInput()
        error = None
        try:
            if "upload" in request.POST:
                return self._confirm(request)
            if form.is_valid():
                return self._dry_run(request, form.upload())
        except signing.BadSignature:
            error = "This dry run has expired, or is not yours. Choose the file again."
        except MassPrune as refusal:
            error = f"Refused: {refusal}. If the file is right, tick “{form.fields['mass_prune'].label}”."
        except (SourceError, ImproperlyConfigured, DatabaseError) as failure:
            error = str(failure).replace("as in --encoding cp1252", "such as cp1252, under Encoding")
        return self._page(request, "Upload a file", "choose", form=form, error=error)

    def _dry_run(self, request: HttpRequest, upload: Upload, outdated: bool = False) -> HttpResponse:
        is_new = self._authorise(request, upload)
        plan = preview(upload.category, upload.contents, prune=upload.prune, mass_prune=upload.mass_prune)
        signed = _signer(request).sign_object([vars(upload), plan.digest()], compress=True)
        limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
        if limit is not None and len(signed) + OTHER_FIELDS > limit:
            raise SourceError(
                f"{upload.file_name}: compressed, its records pass DATA_UPLOAD_MAX_MEMORY_SIZE."
                " Raise that setting, or load the file with the command refresh_categories."
            )
        shown = {"upload": upload, "outcome": plan.outcome, "sections": list(_sections(plan))}
        state = {"signed": signed if plan.names or is_new else None, "is_new": is_new, "outdated": outdated}
        return self._page(request, f"Dry run of {upload.file_name}", "dry_run", **shown, **state)

    def _confirm(self, request: HttpRequest) -> HttpResponse:
        fields, digest = _signer(request).unsign_object(request.POST["upload"], max_age=CONFIRM_SECONDS)
        upload = Upload(**fields)
        self._authorise(request, upload)
        author = Author(ModelReferenceManager().audit_writer, request.user.get_username())
        pruning: dict[str, Any] = {"prune": upload.prune, "mass_prune": upload.mass_prune}
        try:
            outcome = refresh(upload.category, upload.contents, author, shown=digest, **pruning)
        except Outdated:
            return self._dry_run(request, upload, outdated=True)
        self.message_user(
            request, f"Loaded {upload.file_name} into {upload.category}: {outcome}.", messages.SUCCESS
        )
        return redirect(reverse("admin:autocache_refs_category_changelist", current_app=self.admin_site.name))

    def _authorise(self, request: HttpRequest, upload: Upload) -> bool:
        """Returns whether the category is new."""
        if upload.prune and not _may(request, "delete_reference"):
            raise PermissionDenied
        is_new = not rows.categories().filter(name=check_category(upload.category)).exists()
        if is_new and not self.has_add_permission(request):
            raise SourceError(f"There is no category {upload.category!r}, and you may not add one.")
        return is_new

    def _page(self, request: HttpRequest, title: str, template: str, **context: Any) -> HttpResponse:
        request.current_app = self.admin_site.name
        shared = {**self.admin_site.each_context(request), "title": title, "opts": self.opts}
        shared["breadcrumbs_are_a_list"] = django.VERSION >= (6, 1)
        return TemplateResponse(request, f"autocache_refs/upload/{template}.html", shared | context)


def _may(request: HttpRequest, permission: str) -> bool:
    return request.user.has_perm(f"autocache_refs.{permission}")


def _signer(request: HttpRequest) -> signing.TimestampSigner:
    return signing.TimestampSigner(salt=f"autocache_refs.upload:{request.user.pk}")


def _sections(plan: Plan) -> Iterator[dict[str, Any]]:
    """The changes by kind, with removals first."""
    kinds: dict[AuditOperation, list[tuple[str, Any]]] = {operation: [] for operation in HEADINGS}
    for change in plan.changes(plan.names):
        event = change.described()
        label = change.name + (" (legacy form)" if change.domain is AuditDomain.LEGACY else "")
        # The whole record, since an audit event cannot tell a field that is removed from one set to null.
        whole = {"delta": {"Record": {"old": change.before, "new": change.after}}}
        is_update = event["operation"] is AuditOperation.UPDATE
        kinds[event["operation"]].append((label, whole if is_update else event["payload"]))
    for operation, changes in kinds.items():
        diffs, room = [], MAX_DIFF_CHARACTERS
        for label, payload in changes[:MAX_DIFFS]:
            if room > 0:
                diffs.append((label, diff_html(payload)))
                room -= len(diffs[-1][1])
        names = [label for label, _ in changes[len(diffs) :][:MAX_NAMES]]
        if changes:
            yield {
                "heading": f"{HEADINGS[operation]} ({len(changes):,})",
                "is_open": operation is AuditOperation.UPDATE,
                "diffs": diffs,
                "names": names,
                "unnamed": len(changes) - len(diffs) - len(names),
            }
