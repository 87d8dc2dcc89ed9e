"""Hearing of the value that an instance's foreign key is about to lose."""

from collections.abc import Callable
from typing import Any

from django.db.models.fields.related_descriptors import ForeignKeyDeferredAttribute

Listener = Callable[[Any, Any, Any], None]


class ReportingAttribute(ForeignKeyDeferredAttribute):
    """On a new instance it only stores the value, as Django's does."""

    def __init__(self, field: Any, listener: Listener) -> None:
        super().__init__(field)
        self.listener = listener

    def __set__(self, instance: Any, value: Any) -> None:
        old = instance.__dict__.get(self.field.attname)
        if old is not None and old != value:
            self.listener(self.field, instance, old)
        super().__set__(instance, value)


def report_old_values(field: Any, listener: Listener) -> None:
    """Call `listener(field, instance, old value)`. A descriptor of the site's own is left alone."""
    if type(vars(field.model).get(field.attname)) is ForeignKeyDeferredAttribute:
        setattr(field.model, field.attname, ReportingAttribute(field, listener))
