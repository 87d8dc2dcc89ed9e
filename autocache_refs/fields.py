"""A foreign key that reads through the cache."""

from typing import TYPE_CHECKING, Any

from django.db.models import ForeignKey, Model
from django.db.models.fields.related_descriptors import ForwardManyToOneDescriptor

from autocache_refs.reading.accessors import Forward
from autocache_refs.schema.relations import Kind, Relation, is_plain_key
from autocache_refs.support.resets import until_reset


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

    class CachingForeignKey(ForeignKey[_Set, _Get]): ...

else:

    class CachingForeignKey(ForeignKey):
        """Makes plain `book.author` read through the controller of the model it points at."""

        forward_related_accessor_class = CachingDescriptor

        def deconstruct(self) -> Any:
            # The column is a plain foreign key's, so switching between the two needs no migration.
            name, path, args, kwargs = super().deconstruct()
            return (
                name,
                "django.db.models.ForeignKey" if type(self) is CachingForeignKey else path,
                args,
                kwargs,
            )
