"""Everything that one controller reads."""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model

from autocache_refs.entries.loader import Read
from autocache_refs.entries.modes import read_entries
from autocache_refs.entries.tiers import local_entry
from autocache_refs.reading.accessors import Accessor, accessor_for, read_each
from autocache_refs.reading.chooser import LoaderChooser
from autocache_refs.reading.keys import ModelRegion
from autocache_refs.reading.queries.asking import ask_orm
from autocache_refs.reading.rows import RowLoader, UniqueLoader
from autocache_refs.schema.relations import relations_of
from autocache_refs.schema.tables import lineage
from autocache_refs.schema.values import Unnameable, plain_value
from autocache_refs.support.blocking import may_block


class UnknownRelation(AttributeError):
    def __init__(self, model: type[Model], name: str) -> None:
        known = ", ".join(sorted(relations_of(model))) or "none"
        super().__init__(f"{model._meta.label} has no relation {name!r}. Its relations are: {known}.")


def unique_sets(model: Any) -> list[frozenset[str]]:
    """The sets of field names that identify a row."""
    found = [[field.name for field in model._meta.pk_fields]]
    found += [[field.name] for field in model._meta.concrete_fields if field.unique]
    for meta in (each._meta for each in lineage(model)):
        found += map(list, meta.unique_together)
        found += [list(constraint.fields) for constraint in meta.total_unique_constraints]
    return list(
        dict.fromkeys(frozenset(model._meta.get_field(name).name for name in names) for names in found)
    )


class CachedModel:
    def __init__(self, region: ModelRegion) -> None:
        self.region, self.counters = region, region.counters
        self.model: Any = region.model
        self.rows = LoaderChooser(
            region, self.model._default_manager, lambda selection, _: RowLoader(selection)
        )
        self._lookups: dict[tuple[str, ...], tuple[list[str], LoaderChooser]] = {}
        self._pk_of = attrgetter(self.model._meta.pk.attname)
        self.accessors: dict[str, Accessor] = {}

    def ask_orm(self, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return ask_orm(self.region, call, *args, **kwargs)

    def _orm(self, using: str | None, method: str, /, *args: Any, **kwargs: Any) -> Any:
        may_block()
        return self.ask_orm(getattr(self.model._default_manager.db_manager(using), method), *args, **kwargs)

    def _only(self, instances: list[Any]) -> Any:
        if not instances:
            raise self.model.DoesNotExist(f"{self.model._meta.object_name} matching query does not exist.")
        return instances[0]

    def get(self, pk: Any, using: str | None) -> Any:
        loader = self.rows.loader(using)
        if loader is None:
            return self._orm(using, "get", pk=pk)
        try:
            key, name = loader.locate(pk)
        except Unnameable:
            return self._orm(using, "get", pk=pk)
        entry = local_entry(loader, key, name)
        if entry is None:
            (entry,) = read_entries(loader, [Read(pk, name, key)])
        else:
            self.counters.local_hits += 1
            if (instance := loader.copy_only(entry, loader.db)) is not None:
                return instance
        instances = loader.build((entry,), loader.db)
        if len(instances) == 1:
            return instances[0]
        return self._orm(using, "get", pk=pk) if instances else self._only(instances)

    def chooser_for(self, lookups: dict[str, Any]) -> tuple[LoaderChooser, Any]:
        """The chooser that answers a lookup by unique fields, and the subject to give its loader."""
        given = tuple(lookups)
        order, chooser = self._lookups.get(given) or self._lookups.setdefault(given, self._new_chooser(given))
        values = [lookups[name] for name in order]
        if chooser is self.rows and len(values) == 1:
            return chooser, plain_value(self.model._meta.pk, values[0])
        return chooser, tuple(values)

    def get_by(self, lookups: dict[str, Any], using: str | None) -> Any:
        chooser, subject = self.chooser_for(lookups)
        found = read_each(chooser.loader(using), [subject])
        if found is None or len(found[0]) > 1:
            return self._orm(using, "get", **lookups)
        return self._only(found[0])

    def _new_chooser(self, names: tuple[str, ...]) -> tuple[list[str], LoaderChooser]:
        """The names in the order of their fields, and the chooser that takes their values in that order."""
        meta = self.model._meta
        if names == ("pk",):
            return ["pk"], self.rows
        try:
            fields = {(meta.pk if name == "pk" else meta.get_field(name)): name for name in names}
        except FieldDoesNotExist:
            fields = {}
        choices, chosen = unique_sets(self.model), {field.name for field in fields}
        concrete = len(fields) == len(names) and all(field in meta.concrete_fields for field in fields)
        if not concrete or not any(choice <= chosen for choice in choices):
            listed = "; ".join(", ".join(sorted(choice)) for choice in choices)
            raise ValueError(
                f"{meta.label} cannot be looked up in the cache by {', '.join(names)}. "
                f"Give exact values for fields that are unique: {listed}."
            )
        if set(fields) == set(meta.pk_fields):
            return [fields[field] for field in meta.pk_fields], self.rows
        ordered = sorted(fields, key=lambda field: field.name)
        chooser = LoaderChooser(
            self.region, self.model._default_manager, lambda selection, _: UniqueLoader(selection, ordered)
        )
        return [fields[field] for field in ordered], chooser

    def get_many(self, pks: list[Any], using: str | None) -> dict[Any, Any]:
        wanted = [pk for pk in pks if pk is not None]
        if not wanted:
            return {}
        loader = self.rows.loader(using)
        if loader is None or (entries := loader.entries(wanted)) is None:
            in_bulk: dict[Any, Any] = self._orm(using, "in_bulk", wanted)
            return in_bulk
        instances = loader.build(entries, loader.db)
        return dict(zip(map(self._pk_of, instances), instances, strict=True))

    def accessor(self, name: str) -> Accessor:
        if name not in self.accessors:
            if (relation := relations_of(self.model).get(name)) is None:
                raise UnknownRelation(self.model, name)
            self.accessors[name] = accessor_for(relation, self.region)
        return self.accessors[name]


def pk_list(pks: Iterable[Any]) -> list[Any]:
    if isinstance(pks, str | bytes) or not isinstance(pks, Iterable):
        raise TypeError(f"Expected a list of primary keys, not {pks!r}.")
    return list(pks)
