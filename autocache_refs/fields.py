"""A foreign key that reads through the cache."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from django.core.cache import BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.db.models import ForeignKey, Model
from django.db.models.fields.related_descriptors import ForwardManyToOneDescriptor

from autocache_refs.controllers import CacheController
from autocache_refs.reading.accessors import Forward
from autocache_refs.schema.options import clean_options
from autocache_refs.schema.registry import controller_of
from autocache_refs.schema.relations import Kind, Relation, is_plain_key
from autocache_refs.support.resets import until_reset


class FieldController(CacheController[Any]):
    """Of the model that a field points at, for that field alone. It is no attribute of the model."""

    def __init__(self, field: Any, model: Any, primary: Any) -> None:
        """What the field does not choose is as `primary`, the model's own controller, has it."""
        self.model, self.name = model, f"{field.model._meta.label}.{field.name}"
        self.for_field, self._primary, self._given = field, primary, field.cache_options
        if field.given_make_key or primary:
            self.make_key = field.given_make_key or primary.make_key  # type: ignore[method-assign]

    def declared_options(self) -> dict[str, Any]:
        inherited = self._primary.declared_options() if self._primary else super().declared_options()
        return {name: value for name, value in inherited.items() if name != "automatic"} | self._given


class _FromController:
    """An attribute of the controller that a field reads through. It can be assigned over."""

    def __set_name__(self, owner: Any, name: str) -> None:
        self.name = name

    def __get__(self, field: Any, owner: Any = None) -> Any:
        if field is None:
            return self
        model = field.related_model
        return getattr(controller_of(model, field=field) or FieldController(field, model, None), self.name)


@until_reset
def _accessor(field: Any) -> Forward | None:
    relation = Relation(field.name, Kind.FORWARD, False, field, field.related_model)
    return Forward(relation, None) if is_plain_key(field) else None


class CachingDescriptor(ForwardManyToOneDescriptor):  # type: ignore[type-arg]
    reads_through_cache = True

    def get_object(self, instance: Model) -> Model:
        accessor = _accessor(self.field)
        target = accessor.target(instance) if accessor else None
        return super().get_object(instance) if target is None else target


if TYPE_CHECKING:
    from typing import TypeVar

    _Set = TypeVar("_Set", contravariant=True)
    _Get = TypeVar("_Get", covariant=True)

    class CachingForeignKey(ForeignKey[_Set, _Get]):
        backend: str
        cache: BaseCache
        make_key: Callable[[Any], str]

        def __init__(
            self,
            to: type[Model] | str,
            *args: Any,
            backend: str | None = None,
            make_key: Callable[[Any], str] | None = None,
            **kwargs: Any,
        ) -> None: ...

else:

    class CachingForeignKey(ForeignKey):
        """Makes plain `book.author` read through the controller of the model it points at."""

        forward_related_accessor_class = CachingDescriptor
        cache, backend, make_key = _FromController(), _FromController(), _FromController()

        def __init__(self, *args: Any, backend: Any = None, make_key: Any = None, **kwargs: Any) -> None:
            """With `backend` or `make_key`, it caches its targets itself, and they need no controller."""
            if make_key is not None and not callable(make_key):
                raise ImproperlyConfigured(
                    f"CachingForeignKey: make_key must be a function of a primary key, not {make_key!r}."
                )
            given = {} if backend is None else {"backend": backend}
            self.cache_options, self.given_make_key = clean_options(given, "CachingForeignKey"), make_key
            super().__init__(*args, **kwargs)

        def declare_controller(self, primary: Any) -> FieldController | None:
            if self.cache_options or self.given_make_key:
                return FieldController(self, self.related_model, primary)
            return None

        def deconstruct(self) -> Any:
            # The column is a plain foreign key's, so switching between the two needs no migration.
            name, path, args, kwargs = super().deconstruct()
            return (
                name,
                "django.db.models.ForeignKey" if type(self) is CachingForeignKey else path,
                args,
                kwargs,
            )
