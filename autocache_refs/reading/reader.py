"""Everything that one controller reads."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model

from autocache_refs.reading import engine
from autocache_refs.reading.accessors import Accessor, accessor_for, read_each
from autocache_refs.reading.blocking import may_block
from autocache_refs.reading.namespace import Namespace
from autocache_refs.reading.plan import Plan
from autocache_refs.reading.rows import RowSource, UniqueSource
from autocache_refs.reading.source import Want
from autocache_refs.schema.relations import relations_of
from autocache_refs.schema.tables import lineage
from autocache_refs.schema.values import Unnameable, plain_value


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


class Reader:
    def __init__(self, namespace: Namespace) -> None:
        self.namespace, self.counters = namespace, namespace.counters
        self.model: Any = namespace.model
        self.rows = Plan(namespace, self.model._default_manager, lambda setting, _: RowSource(setting))
        self._lookups: dict[tuple[str, ...], tuple[list[str], Plan]] = {}
        self._pk_of = attrgetter(self.model._meta.pk.attname)
        self.accessors: dict[str, Accessor] = {}

    def _orm(self, using: str | None) -> Any:
        may_block()
        self.counters.cache_disabled += 1
        return self.model._default_manager.db_manager(using)

    def _only(self, instances: list[Any]) -> Any:
        if not instances:
            raise self.model.DoesNotExist(f"{self.model._meta.object_name} matching query does not exist.")
        return instances[0]

    def get(self, pk: Any, using: str | None) -> Any:
        source = self.rows.source(using)
        if source is None:
            return self._orm(using).get(pk=pk)
        try:
            key, name = source.locate(pk)
        except Unnameable:
            return self._orm(using).get(pk=pk)
        entry = source.peek(key, name)
        if entry is None:
            (entry,) = engine.read_slowly(source, [Want(pk, name, key)])
        else:
            self.counters.local_hits += 1
        instances = source.build((entry,), source.db)
        if len(instances) == 1:
            return instances[0]
        return self._orm(using).get(pk=pk) if instances else self._only(instances)

    def plan_for(self, lookups: dict[str, Any]) -> tuple[Plan, Any]:
        """The plan that answers a lookup by unique fields, and the subject to give its source."""
        given = tuple(lookups)
        order, plan = self._lookups.get(given) or self._lookups.setdefault(given, self._plan_lookup(given))
        values = [lookups[name] for name in order]
        if plan is self.rows and len(values) == 1:
            return plan, plain_value(self.model._meta.pk, values[0])
        return plan, tuple(values)

    def get_by(self, lookups: dict[str, Any], using: str | None) -> Any:
        plan, subject = self.plan_for(lookups)
        found = read_each(plan.source(using), [subject])
        if found is None or len(found[0]) > 1:
            return self._orm(using).get(**lookups)
        return self._only(found[0])

    def _plan_lookup(self, names: tuple[str, ...]) -> tuple[list[str], Plan]:
        """The names in the order of their fields, and the plan that takes their values in that order."""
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
        plan = Plan(
            self.namespace, self.model._default_manager, lambda setting, _: UniqueSource(setting, ordered)
        )
        return [fields[field] for field in ordered], plan

    def get_many(self, pks: list[Any], using: str | None) -> dict[Any, Any]:
        wanted = [pk for pk in pks if pk is not None]
        if not wanted:
            return {}
        source = self.rows.source(using)
        if source is None or (entries := engine.read(source, wanted)) is None:
            in_bulk: dict[Any, Any] = self._orm(using).in_bulk(wanted)
            return in_bulk
        instances = source.build(entries, source.db)
        return dict(zip(map(self._pk_of, instances), instances, strict=True))

    def accessor(self, name: str) -> Accessor:
        if name not in self.accessors:
            if (relation := relations_of(self.model).get(name)) is None:
                raise UnknownRelation(self.model, name)
            self.accessors[name] = accessor_for(relation, self.namespace)
        return self.accessors[name]


def pk_list(pks: Iterable[Any]) -> list[Any]:
    if isinstance(pks, str | bytes) or not isinstance(pks, Iterable):
        raise TypeError(f"Expected a list of primary keys, not {pks!r}.")
    return list(pks)
