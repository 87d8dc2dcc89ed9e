"""A shortcut from a foreign key's attribute to the entry of its query.

Building the queryset of `book.author` costs several times what answering it does. The first time, it
is built and answered as any other. After that, a local hit is found by the field and its value.
"""

from collections.abc import Callable
from typing import Any
from uuid import UUID

from django.apps import apps
from django.db import DEFAULT_DB_ALIAS, connections, router

from autocache_refs.internals import queries
from autocache_refs.internals.deciding import wish
from autocache_refs.internals.stock import is_stock
from autocache_refs.reading.instances import Builder
from autocache_refs.reading.model_stamps import Uncacheable
from autocache_refs.reading.queries import answering
from autocache_refs.reading.queries.structures import query_observers
from autocache_refs.schema.automatic import automatic_models
from autocache_refs.schema.relations import is_plain_key
from autocache_refs.schema.values import is_builtin, is_decided_by_value, underlying
from autocache_refs.support.resets import until_reset
from autocache_refs.support.scopes import bypassing


@until_reset
def _builders(descriptor: Any) -> dict[str, Builder] | None:
    """By database alias. None unless the key's value is all that goes into the query."""
    field = descriptor.field
    model = field.related_model
    plain = (
        model in automatic_models()
        and is_plain_key(field)
        and is_stock(descriptor, "get_queryset")
        and is_builtin(type(underlying(field)))
        and is_decided_by_value(field.target_field)
        and queries.is_constant(manager := model._base_manager)
        and queries.is_transparent(manager)
        and queries.is_replayable(manager.all())
    )
    return {} if plain else None


def follow_key(descriptor: Any, instance: Any, get_object: Callable[[Any, Any], Any]) -> Any:
    field = descriptor.field
    # A migration's models must not be kept alive.
    builders = _builders(descriptor) if field.model._meta.apps is apps and apps.models_ready else None
    value = None if builders is None else instance.__dict__.get(field.attname)
    if builders is None or type(value) not in (int, str, UUID) or not queries.fetches_as_usual(instance):
        return get_object(descriptor, instance)
    if wish.get() is not None or bypassing.get() or query_observers:
        return get_object(descriptor, instance)
    model = field.related_model
    alias = router.db_for_read(model, instance=instance) if router.routers else instance._state.db
    connection: Any = connections[alias or DEFAULT_DB_ALIAS]
    try:
        shortcut = (descriptor, connection.alias, answering.state_of(connection), value)
        loader = answering.loaders.get(shortcut)
        entry = loader and answering.local_hit(loader)
    except Uncacheable:
        return get_object(descriptor, instance)
    if entry and len(entry.rows) == 1:
        builder = builders.get(connection.alias) or builders.setdefault(
            connection.alias, Builder(model, connection)
        )
        return builder.build((entry,), connection.alias)[0]
    connection.autocache_shortcut = (shortcut, (field.target_field, value))
    try:
        return get_object(descriptor, instance)
    finally:
        vars(connection).pop("autocache_shortcut", None)
