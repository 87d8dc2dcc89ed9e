"""Columns that behave the same on every database, and editing a record as JSON text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import ujson
from django import forms
from django.core.exceptions import ValidationError
from django.db import models
from django.db.models.functions import Lower
from django.db.models.lookups import IContains

from autocache_refs.references.errors import InvalidData
from autocache_refs.references.formats.json_text import parse_record
from autocache_refs.references.records import Encoded, dumps, encode

if TYPE_CHECKING:
    CharField = models.CharField[str, str]
    Field = models.Field[Any, Any]
else:
    CharField, Field = models.CharField, models.Field


class NameField(CharField):
    """Compares exactly. MySQL's default collations ignore case, accents and trailing spaces."""

    def db_parameters(self, connection: Any) -> Any:
        parameters: Any = super().db_parameters(connection)
        if connection.vendor == "mysql":
            parameters["collation"] = (
                "utf8mb4_nopad_bin" if connection.mysql_is_mariadb else "utf8mb4_0900_bin"
            )
        return parameters

    def formfield(self, *args: Any, **kwargs: Any) -> Any:
        # Stripping would rename a record whose name ends in a space, whenever it is edited.
        return super().formfield(*args, **{"strip": False, **kwargs})


@NameField.register_lookup
class _NameContains(IContains):
    def as_mysql(self, compiler: Any, connection: Any) -> Any:
        """MySQL leaves ignoring case to the collation, which here does not."""
        if not isinstance(self.rhs, str):
            return IContains(Lower(self.lhs), Lower(self.rhs)).as_sql(compiler, connection)
        return IContains(Lower(self.lhs), self.rhs.lower()).as_sql(compiler, connection)


class JSONTextField(Field):
    """A dict stored as text, because `jsonb` reorders keys and rewrites numbers."""

    empty_strings_allowed = False
    empty_values = [None]

    def get_internal_type(self) -> str:
        return "TextField"

    def from_db_value(self, value: str | None, expression: Any, connection: Any) -> Any:
        return None if value is None else ujson.loads(value)

    def get_prep_value(self, value: Any) -> str | None:
        if value is None:
            return None
        return str(value if isinstance(value, Encoded) else self.encode(value))

    def encode(self, value: Any) -> str:
        return dumps(value)

    def to_python(self, value: Any) -> Any:
        try:
            return ujson.loads(value) if isinstance(value, str) else value
        except ValueError as error:
            raise ValidationError(f"This is not JSON: {error}.", code="invalid") from None

    def value_to_string(self, obj: models.Model) -> Any:
        """As text in fixtures too, since some serializers sort keys."""
        return self.get_prep_value(self.value_from_object(obj))


class RecordField(JSONTextField):
    """Refuses an invalid record on every ORM write, since one would break its whole category."""

    def encode(self, value: Any) -> str:
        return encode(value)

    def validate(self, value: Any, model_instance: models.Model | None) -> None:
        super().validate(value, model_instance)
        try:
            self.get_prep_value(value)
        except InvalidData as error:
            raise ValidationError(str(error), code="invalid") from None

    def formfield(self, *args: Any, **kwargs: Any) -> Any:
        return super().formfield(*args, **{"form_class": RecordFormField, **kwargs})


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
