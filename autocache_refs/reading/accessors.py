"""Reading one relation of an instance, or of many instances at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from django.db import router
from django.db.models import Model, prefetch_related_objects

from autocache_refs.internals import queries
from autocache_refs.reading.chooser import LoaderChooser
from autocache_refs.reading.keys import ModelRegion
from autocache_refs.reading.lists import ListLoader
from autocache_refs.reading.model_loader import ModelLoader
from autocache_refs.reading.queries.asking import ask_orm
from autocache_refs.reading.rows import RowLoader, UniqueLoader
from autocache_refs.schema.registry import controller_of
from autocache_refs.schema.relations import Kind, Relation
from autocache_refs.support.resets import until_reset


def read_each(
    loader: ModelLoader | None, subjects: list[Any], *, share: bool = False
) -> list[list[Any]] | None:
    """Each subject's instances, or None if the ORM is to answer. With `share`, equal subjects share."""
    if loader is None or (entries := loader.entries(subjects)) is None:
        return None
    build, db = loader.build, loader.db
    if share:
        built = {entry: build((entry,), db) for entry in set(entries)}
        return [built[entry] for entry in entries]
    return [build((entry,), db) for entry in entries]


def _grouped(instances: list[Model], key: Callable[[Any], Any]) -> Iterable[list[Model]]:
    groups: dict[Any, list[Model]] = {}
    for instance in instances:
        groups.setdefault(key(instance), []).append(instance)
    return groups.values()


class Accessor(ABC):
    """`region` is None for a model without a controller of its own for this."""

    def __init__(self, relation: Relation, region: ModelRegion | None) -> None:
        self.relation, self.region, self.name, self.field = (
            relation,
            region,
            relation.name,
            relation.field,
        )

    @abstractmethod
    def get(self, instance: Model) -> Any:
        """What the plain attribute gives or raises, whatever the instance has loaded already."""

    def prefetch(self, instances: list[Model]) -> list[Model]:
        """Fill Django's caches, leaving alone what is in them. Returns all the related objects."""
        wanted = [instance for instance in instances if self.loaded(instance) is None]
        for group in _grouped(wanted, lambda instance: instance._state.db):
            if not self.fill(group):
                ask_orm(self.region, prefetch_related_objects, group, self.name)
        return [each for instance in instances for each in self.loaded(instance) or ()]

    def loaded(self, instance: Model) -> list[Model] | None:
        if self.relation.many:
            return queries.prefetched(instance, self.name)
        if not self.field.is_cached(instance):
            return None
        value = self.field.get_cached_value(instance)
        return [] if value is None else [value]

    def fill(self, instances: list[Model]) -> bool:
        return False

    def entries_behind(
        self, instances: list[Model], using: str | None
    ) -> tuple[ModelLoader | None, list[Any]]:
        """The loader and subjects that this relation of these instances is read from."""
        return None, []

    def read(self, instances: list[Model], *, share: bool = False) -> list[list[Any]] | None:
        first = instances[0]
        if queries.would_pass_fetch_mode(first, self.relation.model):
            return None
        if not self.relation.many and queries.may_refuse_to_fetch(first) and self.loaded(first) is None:
            return None
        return read_each(*self.entries_behind(instances, None), share=share)

    def from_orm(self, instance: Model) -> Any:
        return ask_orm(self.region, queries.read_afresh, instance, self.name, many=self.relation.many)


class Uncached(Accessor):
    def get(self, instance: Model) -> Any:
        return self.from_orm(instance)


def target_chooser(
    model: Any, fields: tuple[Any, ...], borrower: ModelRegion | None, label: str, key: Any = None
) -> LoaderChooser | None:
    """How a key to `model` is followed: under its own controller, or else under the borrower's keys."""
    controller = controller_of(model, field=key)
    region = controller.cached_model().region if controller else borrower
    if region is None:
        return None
    label = "" if controller else label
    if fields == tuple(model._meta.pk_fields):
        return LoaderChooser(region, model._base_manager, lambda selection, _: RowLoader(selection, label))
    return LoaderChooser(
        region, model._base_manager, lambda selection, _: UniqueLoader(selection, fields, label)
    )


class Forward(Accessor):
    def __init__(self, relation: Relation, region: ModelRegion | None) -> None:
        super().__init__(relation, region)
        self.chooser = target_chooser(
            relation.model, (self.field.target_field,), region, self.name, self.field
        )

    def entries_behind(
        self, instances: list[Model], using: str | None
    ) -> tuple[ModelLoader | None, list[Any]]:
        loader = self.chooser.loader(using, instances[0]) if self.chooser else None
        values = [value for each in instances if (value := getattr(each, self.field.attname)) is not None]
        return loader, values if isinstance(loader, RowLoader) else [(value,) for value in values]

    def targets(self, instances: list[Model]) -> list[list[Any]] | None:
        found = self.read(instances, share=True)
        if found is None or any(len(each) > 1 for each in found):
            return None
        queries.inherit_fetch_mode(instances[0], [target for each in found for target in each])
        return found

    def target(self, instance: Model) -> Model | None:
        """None if the ORM is to answer."""
        found = self.targets([instance])
        if found == [[]]:
            model = self.relation.model
            raise model.DoesNotExist(f"{model._meta.object_name} matching query does not exist.")
        return found[0][0] if found else None

    def get(self, instance: Model) -> Any:
        if getattr(instance, self.field.attname) is None:
            return getattr(instance, self.name)
        if (target := self.target(instance)) is None:
            return self.from_orm(instance)
        self._point_back(instance, target)
        return target

    def _point_back(self, instance: Model, target: Model) -> None:
        if not self.field.remote_field.multiple:
            self.field.remote_field.set_cached_value(target, instance)

    def fill(self, instances: list[Model]) -> bool:
        keyed = [instance for instance in instances if getattr(instance, self.field.attname) is not None]
        if (found := self.targets(keyed) if keyed else []) is None:
            return False
        for instance, targets in zip(keyed, found, strict=True):
            self.field.set_cached_value(instance, targets[0] if targets else None)
            if targets:
                self._point_back(instance, targets[0])
        return True


class GenericForward(Accessor):
    """Cached when the target has a controller, since any model at all may be the target."""

    def __init__(self, relation: Relation, region: ModelRegion | None) -> None:
        super().__init__(relation, region)
        self.type_attname = self.field.model._meta.get_field(self.field.ct_field).attname

    def _targets(self, instances: list[Model]) -> list[list[Any]] | None:
        first = instances[0]
        if (type_id := getattr(first, self.type_attname)) is None:
            return [[] for _ in instances]
        model = self.field.get_content_type(id=type_id, using=first._state.db).model_class()
        chooser = (
            _generic_chooser(model) if model and not queries.would_pass_fetch_mode(first, model) else None
        )
        pks = [getattr(instance, self.field.fk_field) for instance in instances]
        found = read_each(chooser.loader(first._state.db) if chooser else None, pks, share=True)
        queries.inherit_fetch_mode(first, [target for each in found or () for target in each])
        return found

    def get(self, instance: Model) -> Any:
        if (found := self._targets([instance])) is None:
            return self.from_orm(instance)
        return found[0][0] if found[0] else None

    def fill(self, instances: list[Model]) -> bool:
        complete = True
        for group in _grouped(instances, lambda instance: getattr(instance, self.type_attname)):
            found = self._targets(group)
            complete &= found is not None
            for instance, targets in zip(group, found or (), strict=False):
                self.field.set_cached_value(instance, targets[0] if targets else None)
        return complete


@until_reset
def _generic_chooser(model: Any) -> LoaderChooser | None:
    return target_chooser(model, tuple(model._meta.pk_fields), None, "")


class Reverse(Accessor):
    """Every relation whose rows are found by a column that points at the instance."""

    def __init__(self, relation: Relation, region: ModelRegion) -> None:
        super().__init__(relation, region)
        self.generic = relation.kind is Kind.GENERIC_CHILDREN
        self.parent_attname = relation.parent_attname
        manager = relation.model._default_manager if relation.many else relation.model._base_manager
        varies = relation.many and (self.generic or not queries.is_constant(manager))
        self.chooser = LoaderChooser(
            region,
            manager,
            lambda selection, instance: ListLoader(selection, relation, self._content_type(instance)),
            ordered=relation.many,
            queryset_for=self._queryset_for if varies else None,
        )
        # Django hands children the parent it found them from.
        self.back = relation.link if relation.kind in (Kind.CHILDREN, Kind.REVERSE_ONE) else None

    def _content_type(self, instance: Model) -> int | None:
        return getattr(instance, self.name).content_type.pk if self.generic else None

    def _queryset_for(self, instance: Model) -> Any:
        queryset = queries.related_base_queryset(getattr(instance, self.name))
        if self.generic:
            return queryset.filter(**{self.field.content_type_field_name: self._content_type(instance)})
        return queryset

    def entries_behind(
        self, instances: list[Model], using: str | None
    ) -> tuple[ModelLoader | None, list[Any]]:
        return self.chooser.loader(using, instances[0]), instances

    def _adopt(self, instance: Model, related: list[Any]) -> None:
        queries.inherit_fetch_mode(instance, related)
        if self.back is None or not related:
            return
        attname, name, always = self.back.attname, self.back.cache_name, not self.relation.many
        value = getattr(instance, self.parent_attname)
        for each in related:
            if always or each.__dict__.get(attname) == value:
                each._state.__dict__.setdefault("fields_cache", {}).setdefault(name, instance)
        if instance._state.db is None and not always:
            instance._state.db = router.db_for_write(type(instance), instance=related[0])

    def _related(self, instances: list[Model]) -> list[list[Any]] | None:
        saved = all(instance._is_pk_set() for instance in instances)
        found = self.read(instances) if saved else None
        if found is None or (not self.relation.many and any(len(each) > 1 for each in found)):
            return None
        for instance, related in zip(instances, found, strict=True):
            self._adopt(instance, related)
        return found

    def get(self, instance: Model) -> Any:
        if (found := self._related([instance])) is None:
            return self.from_orm(instance)
        if self.relation.many:
            return found[0]
        if not found[0]:
            missing = getattr(type(instance), self.name).RelatedObjectDoesNotExist
            raise missing(f"{type(instance).__name__} has no {self.name}.")
        return found[0][0]

    def fill(self, instances: list[Model]) -> bool:
        if (found := self._related(instances)) is None:
            return False
        for instance, related in zip(instances, found, strict=True):
            if self.relation.many:
                queries.set_prefetched(instance, self.name, related)
            else:
                self.field.set_cached_value(instance, related[0] if related else None)
        return True


def accessor_for(relation: Relation, region: ModelRegion | None) -> Accessor:
    if relation.kind is Kind.FORWARD:
        return Forward(relation, region)
    if relation.kind is Kind.GENERIC_FORWARD:
        return GenericForward(relation, region)
    if relation.kind is Kind.OTHER or region is None:
        return Uncached(relation, region)
    return Reverse(relation, region)
