"""Turning an entry's rows into instances that belong to the caller alone."""

import marshal
from collections.abc import Callable, Iterable
from copy import deepcopy
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from inspect import getattr_static
from itertools import chain
from typing import Any
from uuid import UUID

from django.db import connections
from django.db.models import Model, QuerySet
from django.db.models.base import ModelBase, ModelState
from django.db.models.fields.files import FileDescriptor
from django.db.models.fields.related_descriptors import ForeignKeyDeferredAttribute
from django.db.models.signals import post_init, pre_init

from autocache_refs.internals.assignments import ReportingAttribute
from autocache_refs.internals.queries import Compiled, conversion_steps, convert, converters, from_db_of
from autocache_refs.internals.stock import is_stock
from autocache_refs.schema.values import is_builtin
from autocache_refs.store.entry import Entry, Row
from autocache_refs.support.blocking import may_block

_IMMUTABLE = frozenset(
    {type(None), bool, int, float, str, bytes, Decimal, UUID, date, datetime, time, timedelta}
)
# On a new instance, these do nothing but store the value.
_PLAIN_SETTERS = (ForeignKeyDeferredAttribute, ReportingAttribute, FileDescriptor)

# An instance's attributes, and how to make a copy of each mutable one.
Template = tuple[dict[str, Any], tuple[tuple[str, Callable[[], Any]], ...]]

_new = object.__new__


def own_copy(rows: list[Row]) -> list[Row]:
    def copy(value: Any) -> Any:
        if type(value) in _IMMUTABLE:
            return value
        return memoryview(bytes(value)) if isinstance(value, memoryview) else deepcopy(value)

    return [tuple(map(copy, row)) for row in rows]


def own_rows(entry: Entry) -> list[Row]:
    """Rows that the caller may keep. Most hold nothing that could be changed, and need no copy."""
    if entry.immutable is None:
        entry.immutable = _IMMUTABLE.issuperset(map(type, chain.from_iterable(entry.rows)))
    return list(entry.rows) if entry.immutable else own_copy(entry.rows)


def _unpatched(function: Any) -> bool:
    function = getattr(function, "__func__", function)
    return function.__module__ == "django.db.models.base" and not hasattr(function, "__wrapped__")


def _is_inert(model: Any) -> bool:
    """Whether `from_db` does nothing but put the values in a new instance's `__dict__`."""
    after_model = model.__mro__[model.__mro__.index(Model) + 1 :]
    setters = [type(getattr_static(model, field.attname)) for field in model._meta.concrete_fields]
    return (
        _unpatched(model.__init__)
        and _unpatched(model.from_db)
        and all("__init__" not in vars(base) for base in after_model[:-1])
        and model.__new__ is object.__new__
        and model.__setattr__ is object.__setattr__
        and model.__getattribute__ is object.__getattribute__
        and all("__call__" not in vars(meta) for meta in type(model).__mro__ if issubclass(meta, ModelBase))
        and all(kind in _PLAIN_SETTERS or not hasattr(kind, "__set__") for kind in setters)
    )


def _converts_purely(column: Any, connection: Any) -> bool:
    """A site's own converter may depend on the moment, such as on the active time zone or language."""
    custom_decoder = getattr(column.target, "decoder", None) is not None
    return not custom_decoder and all(map(is_builtin, converters(column, connection)))


class Builder:
    """For rows that hold exactly a model's columns."""

    def __init__(self, model: Any, connection: Any) -> None:
        columns = Compiled(QuerySet(model).order_by(), connection).columns
        self.model, self.columns, self.primary = model, columns, connection.alias
        self.names = [column.target.attname for column in columns]
        stock = all(is_stock(column.target, "get_db_converters") for column in columns)
        self.steps = conversion_steps(columns, connection) if stock else None
        self.from_db = from_db_of(model)
        self.inert = _is_inert(model) and all(_converts_purely(column, connection) for column in columns)

    def build(self, entries: Iterable[Entry], db: str) -> list[Any]:
        if not self.inert or ((pre_init.receivers or post_init.receivers) and self._has_receivers()):
            return self._from_db([row for entry in entries for row in own_rows(entry)], db)
        model, instances = self.model, []
        for entry in entries:
            if (templates := entry.decoded) is None:
                templates = entry.decoded = self._templates(entry.rows)
            if templates is False:
                instances += self._from_db(own_rows(entry), db)
                continue
            for template, mutable in templates:
                instance = _new(model)
                instance.__dict__ = attributes = template.copy()
                attributes["_state"] = state = _new(ModelState)
                state.adding = False
                state.db = db
                if mutable:
                    for name, copy in mutable:
                        attributes[name] = copy()
                instances.append(instance)
        return instances

    def copy_only(self, entry: Entry, db: str) -> Any:
        """`build`, without its loops, for an entry of one row that has been built before. Otherwise None."""
        templates = entry.decoded
        if (
            not templates
            or len(templates) > 1
            or ((pre_init.receivers or post_init.receivers) and self._has_receivers())
        ):
            return None
        template, mutable = templates[0]
        instance = _new(self.model)
        instance.__dict__ = attributes = template.copy()
        attributes["_state"] = state = _new(ModelState)
        state.adding = False
        state.db = db
        for name, copy in mutable:
            attributes[name] = copy()
        return instance

    def _convert(self, rows: list[Row]) -> list[list[Any]]:
        return convert(rows, self.columns, connections[self.primary], self.steps)

    def _has_receivers(self) -> bool:
        return pre_init.has_listeners(self.model) or post_init.has_listeners(self.model)

    def _from_db(self, rows: list[Row], db: str) -> list[Any]:
        if not rows:
            return []
        may_block()
        converted = self._convert(rows)
        return [self.from_db(db, self.names, values) for values in converted]

    def _templates(self, rows: list[Row]) -> list[Template] | bool:
        """False if some value can be neither shared nor copied exactly."""
        templates = []
        for values in self._convert(rows) if rows else ():
            attributes = {"_state": None, **dict(zip(self.names, values, strict=True))}
            mutable = []
            if not _IMMUTABLE.issuperset(map(type, values)):
                for name, value in attributes.items():
                    if type(value) not in _IMMUTABLE:
                        if (copier := _copier(value)) is None:
                            return False
                        mutable.append((name, copier))
            templates.append((attributes | dict.fromkeys(name for name, _ in mutable), tuple(mutable)))
        return templates


def _copier(value: Any) -> Callable[[], Any] | None:
    if type(value) not in (dict, list):
        return None
    if _IMMUTABLE.issuperset(map(type, value.values() if type(value) is dict else value)):
        return value.copy  # type: ignore[no-any-return]
    try:
        data = marshal.dumps(value)
    except ValueError:
        return None
    # marshal turns any buffer into bytes without a word.
    return partial(marshal.loads, data) if repr(marshal.loads(data)) == repr(value) else None
