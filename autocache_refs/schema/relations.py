"""A model's relations, by the name of their attribute."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from inspect import getattr_static
from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db.models import ForeignKey, ManyToManyField, Model
from django.db.models.fields import related_descriptors as descriptors

from autocache_refs.internals.stock import is_stock


class Kind(Enum):
    FORWARD = auto()  # a foreign key or one-to-one field
    GENERIC_FORWARD = auto()
    REVERSE_ONE = auto()
    CHILDREN = auto()  # a reverse foreign key
    GENERIC_CHILDREN = auto()
    LINKS = auto()  # many-to-many, in either direction
    OTHER = auto()  # defined by another library, so left to it


@dataclass(frozen=True)
class Relation:
    name: str
    kind: Kind
    many: bool
    field: Any  # as `_meta.get_fields()` gives it
    model: Any = None  # of the related objects
    # The column that says which parent a row belongs to: the child's, or the through model's.
    link: Any = None
    through: Any = None
    target_link: Any = None  # the through model's key to the related objects
    query_name: str = ""  # leads from the related model back to the parent
    type_link: Any = None  # of a generic relation: the column that says which model the parent is

    @property
    def parent_attname(self) -> str:
        return "pk" if self.kind is Kind.GENERIC_CHILDREN else str(self.link.target_field.attname)


_FORWARD = (descriptors.ForwardManyToOneDescriptor, descriptors.ForwardOneToOneDescriptor)


# The ways in which a relation can add a condition, or follow other columns than its own.
_PATHS = ("get_path_info", "get_reverse_path_info")
_CONDITIONS = (
    *("get_extra_descriptor_filter", "get_extra_restriction", "get_joining_fields", "resolve_related_fields"),
    *("get_forward_related_filter", "get_reverse_related_filter", "get_reverse_joining_fields"),
    *("get_local_related_value", "get_foreign_related_value", *_PATHS),
)


def is_plain_key(field: Any) -> bool:
    """Whether following a field is comparing its column with its target's, and nothing else."""
    return (
        isinstance(field, ForeignKey)
        and is_stock(field, *_CONDITIONS)
        and is_stock(field.remote_field, "get_extra_restriction", "get_joining_fields", "get_path_info")
    )


def relations_of(model: type[Model]) -> dict[str, Relation]:
    found = {}
    for field in model._meta.get_fields():
        if field.is_relation and not isinstance(field.related_model, str):
            reverse = field.auto_created and not field.concrete
            name = field.get_accessor_name() if reverse else field.name  # type: ignore[union-attr]
            if name and (descriptor := getattr_static(model, name, None)) is not None:
                found[name] = _describe(name, field, reverse, descriptor)
    return found


def _describe(name: str, field: Any, reverse: bool, descriptor: Any) -> Relation:
    many, model = bool(field.one_to_many or field.many_to_many), field.related_model
    declared = field.field if reverse else field
    kind = type(descriptor)
    if isinstance(declared, ForeignKey):
        # Django makes the parent of an inheriting model from the instance's own values.
        if not is_plain_key(declared) or (not reverse and declared.remote_field.parent_link):
            return Relation(name, Kind.OTHER, many, field, model)
        if kind in _FORWARD or getattr(kind, "reads_through_cache", False):
            return Relation(name, Kind.FORWARD, many, field, model)
        if kind is descriptors.ReverseOneToOneDescriptor:
            return Relation(name, Kind.REVERSE_ONE, many, field, model, declared)
        if kind is descriptors.ReverseManyToOneDescriptor:
            return Relation(name, Kind.CHILDREN, many, field, model, declared)
    elif isinstance(declared, ManyToManyField) and kind is descriptors.ManyToManyDescriptor:
        declared_any: Any = declared
        through = declared_any.remote_field.through
        ends = [declared_any.m2m_field_name(), declared_any.m2m_reverse_field_name()]
        link, target_link = (through._meta.get_field(end) for end in (reversed(ends) if reverse else ends))
        if is_plain_key(link) and is_plain_key(target_link) and is_stock(declared, *_PATHS):
            back = declared.name if reverse else declared.related_query_name()
            return Relation(name, Kind.LINKS, many, field, model, link, through, target_link, back)
    elif kind.__module__ == "django.contrib.contenttypes.fields":  # not importable unless installed
        with suppress(FieldDoesNotExist):  # which Django leaves to a system check
            if not many:
                field.model._meta.get_field(field.ct_field)
                return Relation(name, Kind.GENERIC_FORWARD, many, field)
            link = model._meta.get_field(field.object_id_field_name)
            type_link = model._meta.get_field(field.content_type_field_name)
            return Relation(name, Kind.GENERIC_CHILDREN, many, field, model, link, type_link=type_link)
    return Relation(name, Kind.OTHER, many, field, model)
