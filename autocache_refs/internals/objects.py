"""What is inside instances, querysets, lazy objects and Redis backends."""

from collections.abc import Callable
from typing import Any

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db.models import Model, QuerySet
from django.db.models.manager import ManagerDescriptor
from django.utils.functional import LazyObject, empty

from autocache_refs.internals.framework import redis_cache_client

_STOCK_ATTRIBUTES = frozenset({*vars(QuerySet()), "_for_write", "_cloning_enabled"})


def evaluated(lazy: Any) -> Any:
    while issubclass(type(lazy), LazyObject):
        if lazy._wrapped is empty:
            lazy._setup()
        lazy = lazy._wrapped
    return lazy


def is_pending(value: Any) -> bool:
    return issubclass(type(value), LazyObject) and value._wrapped is empty


def instance_state(instance: Any) -> tuple[Any, ...]:
    """Its values, its loaded relations, and whatever else has been put on it."""
    values, state = dict(vars(instance)), instance._state
    del values["_state"]
    values.pop("_django_version", None)
    prefetched = values.pop("_prefetched_objects_cache", {})
    # A relation's queryset follows from the instance, so only its members need counting.
    lists = {name: getattr(each, "_result_cache", each) for name, each in prefetched.items()}
    loaded = (sorted(each.items()) for each in (values, state.fields_cache, lists))
    return (instance._meta.label, state.db, state.adding, *loaded)


def loaded_relations(value: Any) -> list[Any]:
    """What an instance or a queryset has fetched, and keeps out of sight."""
    if issubclass(type(value), Model):
        prefetched = vars(value).get("_prefetched_objects_cache", {})
        return [*value._state.fields_cache.values(), *prefetched.values()]
    return list(value._result_cache or ()) if issubclass(type(value), QuerySet) else []


def queryset_state(queryset: Any) -> tuple[Any, ...]:
    """Its query, and its rows if it has been evaluated, since those may be older than the database's."""
    try:
        # Where there are routers, the route is asked separately, and may be any of several replicas.
        sql = queryset.query.chain().get_compiler(queryset.db).as_sql()
    except EmptyResultSet:
        sql = None
    return (
        (queryset.model._meta.label, type(queryset).__qualname__, queryset._db, sql),
        (queryset._iterable_class.__qualname__, queryset._fields, queryset._prefetch_related_lookups),
        [list(each.values()) for each in queryset._known_related_objects.values()],
        queryset._result_cache,
        # A subclass may keep more, such as the language that its instances are to have.
        sorted((name, value) for name, value in vars(queryset).items() if name not in _STOCK_ATTRIBUTES),
    )


def conditions_of(queryset: Any) -> tuple[str | None, str, list[Any]]:
    """The database and the WHERE clause, which are where a manager puts a tenant."""
    query = queryset.query
    if not query.where:
        return queryset._db, "", []
    try:
        return queryset._db, *query.get_compiler(queryset.db).compile(query.where)
    except (EmptyResultSet, FullResultSet) as outcome:
        return queryset._db, type(outcome).__name__, []


def on_manager_use(callback: Callable[[Any], None]) -> None:
    """Call back with each manager that is reached through its model, as by `Book.objects`."""
    get = ManagerDescriptor.__get__

    def __get__(descriptor: Any, instance: Any, cls: Any = None) -> Any:
        callback(manager := get(descriptor, instance, cls))
        return manager

    ManagerDescriptor.__get__ = __get__  # type: ignore[method-assign, assignment]


def redis_decoder(backend: Any) -> Any:
    """What turns the bytes in Redis into a value, for the backends known to keep one value under one key."""
    match f"{type(backend).__module__}.{type(backend).__name__}":
        case "django.core.cache.backends.redis.RedisCache":
            return redis_cache_client(backend)._serializer.loads
        case "django_redis.cache.RedisCache" if type(backend.client).__name__ == "DefaultClient":
            return backend.client.decode
    return None
