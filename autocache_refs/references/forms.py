"""Editing a record as JSON text."""

from typing import Any

from django import forms
from django.core.exceptions import ValidationError

from autocache_refs.references.errors import InvalidData
from autocache_refs.references.files.json_text import parse_record
from autocache_refs.references.records import dumps


class RecordEditor(forms.Textarea):
    class Media:
        css = {"all": ["autocache_refs/references.css"]}

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        rows = min(max(str(value or "").count("\n") + 2, 4), 30)
        fitted = {"class": "reference-json", "rows": rows, "spellcheck": "false", "autocapitalize": "off"}
        return super().get_context(name, value, {**fitted, **(attrs or {})})


class RecordFormField(forms.Field):
    widget = RecordEditor
    empty_values = [None, ""]

    def prepare_value(self, value: Any) -> Any:
        """Text is what the user typed, and goes back to them untouched."""
        return dumps(value, indent=2) if isinstance(value, dict) else value

    def to_python(self, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return parse_record(value, "This field") if value.strip() else None
        except InvalidData as error:
            raise ValidationError(str(error), code="invalid") from None

    def has_changed(self, initial: Any, data: Any) -> bool:
        """Compared as text, where 1 differs from 1.0 and the order of keys counts."""
        try:
            return not self.disabled and dumps(initial) != dumps(self.to_python(data))
        except ValidationError:
            return True
