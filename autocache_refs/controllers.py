"""The controllers that a model declares, and what an instance's `cache` attribute gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Generic, Self, overload

from django.apps import apps
from django.core.cache import BaseCache, caches
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.db.models import Model, Prefetch, QuerySet

from autocache_refs.operations import write_through
from autocache_refs.operations.inspecting import Inspection, inspect
from autocache_refs.operations.passes import relation_names
from autocache_refs.operations.warming import WarmResult, warm
from autocache_refs.operations.write_back import buffer_for
from autocache_refs.reading import prefetching, versions
from autocache_refs.reading.cached_model import CachedModel, pk_list
from autocache_refs.reading.keys import ModelRegion, default_key, pk_parts
from autocache_refs.reading.queries.asking import cached_queryset, start_answering
from autocache_refs.schema.options import DEFAULT_TIMEOUT, Mode, clean_options
from autocache_refs.schema.registry import Declaration
from autocache_refs.schema.relations import relations_of
from autocache_refs.support.blocking import may_block, without_blocking
from autocache_refs.support.resets import on_reset, reset
from autocache_refs.writing import by_hand

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    # The default lets `cache = CacheController()` go without an annotation.
    M = TypeVar("M", bound=Model, default=Any)
else:
    from typing import TypeVar

    M = TypeVar("M", bound=Model)
Owner = TypeVar("Owner", bound=Model)

_UNSET: Any = object()

_opened: list[CacheController[Any]] = []


def _forget_cached_models() -> None:
    while _opened:
        _opened.pop()._cached = None


on_reset(_forget_cached_models)


class _BackendCache:
    """The Django cache that its owner's `backend` names. Unlike a property, it can be assigned over."""

    def __get__(self, instance: Any, owner: Any = None) -> BaseCache:
        return self if instance is None else caches[instance.backend]  # type: ignore[return-value]


class CacheController(Declaration, Generic[M]):
    """Reads a model's rows through the cache: `Person.cache.get(27)`."""

    DEFAULT_TIMEOUT: float | timedelta | None = DEFAULT_TIMEOUT

    cache = _BackendCache()
    model: type[M] = None  # type: ignore[assignment]
    _given: dict[str, Any] = {}
    _cached: CachedModel | None = None
    _using: str | None = None

    def __init__(
        self,
        backend: str = _UNSET,
        timeout: float | timedelta | None = _UNSET,
        *,
        mode: Mode | str = _UNSET,
        soft_timeout: float | timedelta | None = _UNSET,
        size: int | None = _UNSET,
        max_age: float | timedelta | None = _UNSET,
        promotion: str = _UNSET,
        eviction: type | str | Mapping[str, Any] = _UNSET,
        max_dirty: int = _UNSET,
        flush_interval: float | timedelta = _UNSET,
        automatic: bool = _UNSET,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self" and value is not _UNSET}
        self._given = given
        if self.declared_options().get("automatic"):
            start_answering()

    def declared_options(self) -> dict[str, Any]:
        return clean_options({"timeout": self.DEFAULT_TIMEOUT, **self._given}, type(self).__name__)

    @property
    def timeout(self) -> float | None:
        """In seconds, after any override in settings."""
        return self.options().timeout if self.model else self.declared_options()["timeout"]

    @property
    def backend(self) -> str:
        return self.options().backend if self.model else self.declared_options().get("backend", "default")

    # Attaching to a model.

    def contribute_to_class(self, model: Any, name: str) -> None:
        self.__set_name__(model, name)
        setattr(model, name, self._bound_to(model))

    def __set_name__(self, owner: Any, name: str) -> None:
        self.name = name
        owner._autocache_names = (*vars(owner).get("_autocache_names", ()), name)
        if apps.models_ready:
            reset()

    def _bound_to(self, model: Any) -> Self:
        bound = self if self.model is None else copy(self)
        bound.model, bound._cached = model, None
        return bound

    def _inherited_by(self, owner: Any) -> Self:
        """Each subclass gets a controller of its own. A mixin's stays unbound."""
        if not issubclass(owner, Model) or not hasattr(owner, "_meta"):
            return self
        if not hasattr(self, "name"):
            raise ImproperlyConfigured(
                "Attach a controller in the class body, or with autocache_refs.register()."
            )
        bound = copy(self)._bound_to(owner)
        setattr(owner, self.name, bound)
        return bound

    @overload
    def __get__(self, instance: None, owner: type[Owner]) -> CacheController[Owner]: ...
    @overload
    def __get__(self, instance: Model, owner: Any = None) -> Relations: ...
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        controller = self if owner is self.model else self._inherited_by(owner or type(instance))
        return controller if instance is None else Relations(controller, instance)

    def cached_model(self) -> CachedModel:
        cached = self._cached
        if cached is None:
            may_block()
            if self.model is None or self.model._meta.abstract:
                raise TypeError("This controller is not attached to a concrete model.")
            if not apps.is_installed("autocache_refs"):
                raise ImproperlyConfigured("Add 'autocache_refs' to INSTALLED_APPS, or no write is noticed.")
            overridden = getattr(self.make_key, "__func__", None) is not CacheController.make_key
            cached = self._cached = CachedModel(
                ModelRegion(self.model, self.options(), self.make_key if overridden else None, self.name)
            )
            if self.model._meta.apps is apps:  # a migration's models must not be kept alive
                _opened.append(self)
        return cached

    def using(self, alias: str) -> Self:
        """This controller, for one database in place of the routers' choice."""
        connections[alias]  # raises Django's own error for an unknown alias
        pinned = copy(self)
        pinned._using, pinned._cached, pinned.cached_model = alias, None, self.cached_model  # type: ignore[method-assign]
        return pinned

    # Reading.

    def make_key(self, pk: Any) -> str:
        """The key of a row's entry. Override it to hash, version or scope keys."""
        return default_key(self.model, pk)

    def get(self, pk: Any = _UNSET, **fields: Any) -> M:
        """The row with this pk, or with these values of fields that are unique together."""
        cached = self._cached or self.cached_model()
        if fields:
            return cached.get_by(fields if pk is _UNSET else {"pk": pk, **fields}, self._using)  # type: ignore[no-any-return]
        if pk is _UNSET:
            raise TypeError("get() needs a primary key, or values for unique fields.")
        return cached.get(pk, self._using)  # type: ignore[no-any-return]

    def get_many(self, pks: Iterable[Any]) -> dict[Any, M]:
        """`{pk: instance}` for those that exist, in the order asked."""
        return self.cached_model().get_many(pk_list(pks), self._using)

    def all(self) -> QuerySet[M]:
        """The default manager's queryset, cached however it is then chained."""
        return self._queryset("all")

    def filter(self, *args: Any, **kwargs: Any) -> QuerySet[M]:
        return self._queryset("filter", *args, **kwargs)

    def exclude(self, *args: Any, **kwargs: Any) -> QuerySet[M]:
        return self._queryset("exclude", *args, **kwargs)

    def _queryset(self, method: str, /, *args: Any, **kwargs: Any) -> QuerySet[M]:
        region, manager = self.cached_model().region, self.model._default_manager.db_manager(self._using)
        return cached_queryset(region, getattr(manager, method)(*args, **kwargs))  # type: ignore[no-any-return]

    def prefetch(self, instances: Iterable[M], *lookups: str | Prefetch[Any]) -> list[M]:
        """Like `prefetch_related_objects`, from the cache. Returns the instances."""
        found: list[Any] = list(instances)
        for instance in found:
            self._require_instance(instance)
        prefetching.prefetch(self.cached_model() if self.caches_relations else None, found, lookups)
        return found

    def version(self) -> str | None:
        """A token that changes with every write to the model's table, or None if that cannot be told now.

        Something computed from the cache after this call can be reused for as long as it returns the same.
        """
        return versions.version(self.cached_model(), self._using)

    async def aget(self, pk: Any = _UNSET, **fields: Any) -> M:
        return await without_blocking(lambda: self.get(pk, **fields))

    async def aget_many(self, pks: Iterable[Any]) -> dict[Any, M]:
        wanted = [pk async for pk in pks] if isinstance(pks, QuerySet) else pk_list(pks)
        return await without_blocking(lambda: self.get_many(wanted))

    async def aprefetch(self, instances: Iterable[M], *lookups: str | Prefetch[Any]) -> list[M]:
        found = [each async for each in instances] if isinstance(instances, QuerySet) else list(instances)
        return await without_blocking(lambda: self.prefetch(found, *lookups))

    def _require_instance(self, instance: Any) -> None:
        if not isinstance(instance, self.model._meta.concrete_model or self.model):
            raise TypeError(f"Expected an instance of {self.model._meta.label}, not {instance!r}.")

    def warm(
        self,
        rows: Iterable[Any] | Callable[[], Iterable[Any]] | None = None,
        *,
        relations: bool | Iterable[str] = False,
        rate: float | None = None,
        progress: Callable[[WarmResult], object] | None = None,
    ) -> WarmResult:
        """Fill the cache for these pks, this queryset, what this callable returns, or else every row.

        `relations` is True for all of them, or their names. `rate` limits the rows a second.
        `progress` is given the result so far after each batch, and the whole of it at the end.
        """
        names = relation_names(self, relations)
        return warm(
            self.cached_model(), rows, relations=names, rate=rate, using=self._using, progress=progress
        )

    def inspect(self, pk: Any, relation: str | None = None) -> Inspection:
        """The state of a row's entry, or of that of an instance's relation. It changes nothing."""
        cached, instance = self.cached_model(), pk if isinstance(pk, Model) else None
        if instance is not None:
            self._require_instance(instance)
            pk = instance.pk
        default_key(self.model, pk)  # raises for a malformed pk
        if relation is None:
            dirty = buffer_for(cached.region, self._using).is_dirty(pk)
            return inspect(cached.rows.loader(self._using), [pk], dirty)
        if instance is None:
            raise TypeError(
                f"To inspect the relation {relation!r}, give an instance and not its primary key."
            )
        (name,) = relation_names(self, [relation])
        return inspect(*cached.accessor(name).entries_behind([instance], self._using), False)

    # Writing behind.

    def write_back(self, pk: Any, /, **values: Any) -> None:
        """Assign to a row's fields at the next flush. The last assignment to a field wins."""
        default_key(self.model, pk)  # raises for a malformed pk
        buffer_for(self.cached_model().region, self._using).assign(pk, values)

    def flush(self) -> int:
        """Write what `write_back` has buffered, in any process. Returns the number of rows."""
        return buffer_for(self.cached_model().region, self._using).flush()

    def dirty_keys(self) -> list[Any]:
        """The primary keys of the rows that `flush` would write, the longest waiting first."""
        return buffer_for(self.cached_model().region, self._using).dirty_keys()

    # Invalidating. Only needed after a write that Django did not make.

    def invalidate(self, pk: Any) -> None:
        """Invalidate a row, its relations, and the lists it may be in."""
        if isinstance(pk, Model):
            self._require_instance(pk)
            if pk.pk is None:
                raise ValueError(
                    f"This {type(pk).__name__} has no primary key yet, so nothing is cached for it."
                )
            pk = pk.pk
        default_key(self.model, pk)  # raises for a malformed pk
        self.cached_model()
        by_hand.invalidate_row(self.model, pk_parts(self.model, pk), self._using)

    def invalidate_all(self) -> None:
        """Invalidate every row of the model, and their relations."""
        self.cached_model()
        by_hand.invalidate_models([self.model], self._using)


class RelatedCacheController(CacheController[M]):
    """Also reads an instance's relations through the cache: `person.cache.books`."""

    caches_relations = True

    if TYPE_CHECKING:

        @overload
        def __get__(self, instance: None, owner: type[Owner]) -> RelatedCacheController[Owner]: ...
        @overload
        def __get__(self, instance: Model, owner: Any = None) -> Relations: ...
        def __get__(self, instance: Any, owner: Any = None) -> Any: ...

    async def arelated(self, instance: M, name: str) -> Any:
        """`instance.cache.<name>`, for async code."""
        self._require_instance(instance)
        return await without_blocking(lambda: self.cached_model().accessor(name).get(instance))


class Relations:
    """An instance's relations, as attributes."""

    __slots__ = ("__controller", "__instance")

    def __init__(self, controller: CacheController[Any], instance: Model) -> None:
        self.__controller, self.__instance = controller, instance

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_Relations")):
            raise AttributeError(name)
        controller = self.__controller
        if not controller.caches_relations:
            label = controller.model._meta.label
            raise AttributeError(f"{label} needs a RelatedCacheController to read {name!r} from an instance.")
        return (controller._cached or controller.cached_model()).accessor(name).get(self.__instance)

    def __dir__(self) -> list[str]:
        return list(relations_of(self.__controller.model)) if self.__controller.caches_relations else []


def register(
    model: type[Owner], controller: CacheController[Any] | None = None, name: str = "cache"
) -> CacheController[Owner]:
    """Give a controller to a model that the site does not own. Call it from an `AppConfig.ready()`."""
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise TypeError(f"register() takes a model class, not {model!r}.")
    controller = CacheController() if controller is None else controller
    if not isinstance(controller, CacheController):
        raise TypeError(f"register() takes a controller, such as CacheController(), not {controller!r}.")
    existing: Any = vars(model).get(name)
    declared = name in vars(model).get("_autocache_names", ())
    # ready() can run twice.
    if not (declared and type(existing) is type(controller) and existing._given == controller._given):
        if declared or (hasattr(model, name) and not isinstance(getattr(model, name), CacheController)):
            raise ImproperlyConfigured(
                f"{model._meta.label} already has an attribute {name!r}. Pass another name=."
            )
        _disinherit(model, name)
        controller.contribute_to_class(model, name)
        options = getattr(model, name).options()  # raises for options that contradict each other
        if options.mode is Mode.WRITETHROUGH and apps.models_ready:
            write_through.listen_to(getattr(model, name))
    attached: CacheController[Owner] = getattr(model, name)
    return attached


def _disinherit(model: Any, name: str) -> None:
    """Have subclasses inherit anew, since a nearer ancestor is getting a controller."""
    for child in model.__subclasses__():
        if name not in vars(child).get("_autocache_names", ()):
            if isinstance(vars(child).get(name), CacheController):
                delattr(child, name)
            _disinherit(child, name)
