"""Compiling a queryset, fetching its raw rows, and turning raw rows into what it would have returned."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any
from weakref import ref

from django.core.exceptions import EmptyResultSet
from django.db import connections
from django.db.models import Manager, Model, QuerySet, prefetch_related_objects
from django.db.models import query as query_module
from django.db.models.query import ModelIterable
from django.db.models.sql import Query

from autocache_refs.internals.conditions import conjuncts
from autocache_refs.internals.outlines import Outline
from autocache_refs.internals.selects import Columns, selects_purely

Row = tuple[Any, ...]

# What the ORM calls between a manager and the rows. The cache would skip an override of any of them.
_QUERYSET_STEPS = (
    *("get", "all", "filter", "in_bulk", "order_by", "extra", "using"),
    *("__iter__", "__len__", "_fetch_all", "_filter_or_exclude", "_filter_or_exclude_inplace"),
    "__getattribute__",
)
_MANAGER_STEPS = ("get", "all", "filter", "in_bulk")


def _overrides(queryset: Any) -> bool:
    kind: Any = type(queryset)
    return _class_overrides(kind) or not vars(queryset).keys().isdisjoint(_QUERYSET_STEPS)


@lru_cache(maxsize=1024)
def _class_overrides(cls: type) -> bool:
    return any(getattr(cls, name) is not getattr(QuerySet, name) for name in _QUERYSET_STEPS)


def is_transparent(manager: Any) -> bool:
    """Whether all that a manager adds to a read is in its `get_queryset()`."""
    for name in _MANAGER_STEPS:
        method, standard = getattr(manager, name), getattr(Manager, name)
        # from_queryset() copies the queryset's methods, and those are checked on the queryset.
        if getattr(method, "__code__", None) is not standard.__code__:
            return False
    return True


def is_constant(manager: Any) -> bool:
    """Whether a manager returns the same queryset on every call, and that compiles to the same SQL."""
    field_classes: set[Any] = {type(field) for field in manager.model._meta.concrete_fields}
    return (
        type(manager).get_queryset is Manager.get_queryset
        and manager._db is None
        and manager._queryset_class.__init__ is QuerySet.__init__
        and all(map(selects_purely, field_classes))
    )


def is_replayable(queryset: Any) -> bool:
    """Whether a queryset's result is a function of its SQL's rows, and filtering it only removes rows."""
    query = queryset.query
    return (
        type(query) is Query
        and queryset._iterable_class is ModelIterable
        and not _overrides(queryset)
        and not (query.is_sliced or query.combinator or query.distinct_fields or query.extra_tables)
    )


def selects_only_fields(queryset: Any) -> bool:
    query = queryset.query
    return not (
        query.select_related
        or query.annotation_select
        or query.extra_select
        or query.deferred_loading != (frozenset(), True)
        or queryset._prefetch_related_lookups
        or queryset._known_related_objects
        or not _is_default_mode(getattr(queryset, "_fetch_mode", None))
    )


def filters_in(queryset: Any) -> int:
    """How many conditions are at the top of its WHERE clause."""
    return len(queryset.query.where.children)


def identity_of_queryset(queryset: Any) -> tuple[Any, ...] | None:
    """Equal for querysets that give the same, if they compile purely. None if there is no telling."""
    prefetches = queryset._prefetch_related_lookups
    if not is_replayable(queryset) or queryset._known_related_objects or {*map(type, prefetches)} - {str}:
        return None
    outline = Outline(queryset.query)
    extras = (type(queryset), prefetches, getattr(queryset, "_fetch_mode", None))
    return (*extras, tuple(outline.parts), *outline.values) if outline.pure else None


def is_plain_get(query: Any, field: Any, value: Any) -> bool:
    """Whether this is the query of `get(field=value)` on a plain manager."""
    conditions = list(conjuncts(query.where))
    first = conditions[0] if len(conditions) == 1 else None
    return (
        getattr(first, "lookup_name", None) == "exact"
        and getattr(first.lhs, "target", None) is field  # type: ignore[union-attr]
        and first.rhs == field.get_prep_value(value)  # type: ignore[union-attr]
        and query.high_mark == query_module.MAX_GET_RESULTS
        and query.default_cols
        and not (query.select_related or query.annotations or query.extra or query.deferred_loading[0])
    )


def chosen_database(queryset: Any) -> str | None:
    alias: str | None = queryset._db
    return alias


def related_base_queryset(manager: Any) -> QuerySet[Any]:
    """A related manager's queryset before the filter for its instance."""
    queryset: QuerySet[Any] = super(type(manager), manager).get_queryset()
    return queryset


def filter_sharing_joins(queryset: Any, lookups: dict[str, Any]) -> QuerySet[Any]:
    """Filter as a many-to-many manager does."""
    filtered: QuerySet[Any] = queryset.all()._next_is_sticky().filter(**lookups)
    return filtered


class Compiled:
    def __init__(self, queryset: Any, connection: Any) -> None:
        self.compiler = queryset.query.clone().get_compiler(connection=connection)
        self.compiler.using = connection.alias
        try:
            self.sql, self.params = self.compiler.as_sql()
        except EmptyResultSet:
            self.sql, self.params = "", ()  # it can match nothing
        self.columns = [column for column, _, _ in self.compiler.select[: self.compiler.col_count]]

    def rows(self) -> list[Row]:
        rows = run(self.compiler.connection, self.sql, self.params) if self.sql else []
        return [row[: len(self.columns)] for row in rows] if self.compiler.has_extra_select else rows

    def extra_position(self, name: str) -> int:
        return [alias for _, _, alias in self.compiler.select].index(name)

    def position(self, field: Any) -> int:
        own = self.compiler.klass_info["select_fields"]
        return next(at for at in own if self.columns[at].target == field)  # type: ignore[no-any-return]


def run(connection: Any, sql: str, params: Any) -> list[Row]:
    with connection.cursor() as cursor:
        cursor.execute(sql, params)
        return list(cursor.fetchall())


def converters(column: Any, connection: Any) -> list[Callable[[Any, Any, Any], Any]]:
    return [*connection.ops.get_db_converters(column), *column.get_db_converters(connection)]


def conversion_steps(columns: list[Any], connection: Any) -> list[Any]:
    return [
        (at, column, step) for at, column in enumerate(columns) for step in converters(column, connection)
    ]


def convert(
    rows: list[Row], columns: list[Any], connection: Any, steps: list[Any] | None = None
) -> list[list[Any]]:
    steps = conversion_steps(columns, connection) if steps is None else steps
    converted = [list(row) for row in rows]
    for values in converted if steps else ():
        for at, column, step in steps:
            values[at] = step(values[at], column, connection)
    return converted


def replay(queryset: Any, rows: list[Row], alias: str, columns: Columns) -> list[Model]:
    """Evaluate a queryset as if the database had returned these rows."""
    queryset = queryset.using(alias)
    compiler = queryset.query.get_compiler(using=alias)
    columns.restore(compiler)
    compiler.execute_sql = lambda *args, **kwargs: [rows]
    queryset.query.get_compiler = lambda *args, **kwargs: compiler
    # Not by iterating over the queryset: another ORM cache would take these rows for all of its own.
    instances: list[Model] = list(ModelIterable(queryset))
    prefetch_related_objects(instances, *queryset._prefetch_related_lookups)
    return instances


def values_of(queryset: Any) -> list[Any]:
    """The tuples of a `values_list()`, from the database whatever other ORM cache is installed."""
    compiled = Compiled(queryset, connections[queryset.db])
    return list(compiled.compiler.results_iter([compiled.rows()], tuple_expected=True))


def from_db_of(model: Any) -> Callable[..., Any]:
    """As a plain queryset calls it, which from Django 6.1 is with a fetch mode."""
    bind = getattr(query_module, "_get_from_db", None)
    found: Callable[..., Any] = bind(model, QuerySet(model)._fetch_mode) if bind else model.from_db  # type: ignore[attr-defined]
    return found


def fetches_as_usual(instance: Model) -> bool:
    return _is_default_mode(instance._state.__dict__.get("fetch_mode"))


def would_pass_fetch_mode(instance: Model, related_model: Any) -> bool:
    """Whether the related model's own `from_db` would be told of a fetch mode that is not the default."""
    return not fetches_as_usual(instance) and related_model.from_db.__func__ is not Model.from_db.__func__  # type: ignore[attr-defined]


def may_refuse_to_fetch(instance: Model) -> bool:
    """Whether its fetch mode is the one that raises, or one of the site's own."""
    mode = vars(instance._state).get("fetch_mode")
    return not _is_default_mode(mode) and type(mode).__name__ != "FetchPeers"


def _is_default_mode(fetch_mode: Any) -> bool:
    return fetch_mode is None or type(fetch_mode).__name__ == "FetchOne"


def inherit_fetch_mode(instance: Model, related: list[Model]) -> None:
    """From Django 6.1, related objects take on their origin's way of fetching."""
    mode = getattr(instance._state, "fetch_mode", None)
    if mode is not None and not _is_default_mode(mode):
        peers = [ref(each) for each in related] if mode.track_peers else ()
        for each in related:
            vars(each._state).update(fetch_mode=mode, peers=peers)


def _prefetch_name(manager: Any) -> str:
    name: str = getattr(manager, "prefetch_cache_name", None) or manager.field.remote_field.cache_name
    return name


def prefetched(instance: Model, name: str) -> list[Model] | None:
    cache = getattr(instance, "_prefetched_objects_cache", None)
    found = cache.get(_prefetch_name(getattr(instance, name))) if cache else None
    return None if found is None else list(found)


def set_prefetched(instance: Model, name: str, related: list[Model]) -> None:
    manager = getattr(instance, name)
    queryset = manager.get_queryset()
    queryset._result_cache, queryset._prefetch_done = related, True
    vars(instance).setdefault("_prefetched_objects_cache", {})[_prefetch_name(manager)] = queryset


def read_afresh(instance: Model, name: str, *, many: bool) -> Any:
    """A relation from the database, through a stand-in that has nothing loaded."""
    twin, state = object.__new__(type(instance)), object.__new__(type(instance._state))
    vars(state).update(vars(instance._state), fields_cache={}, peers=())
    vars(twin).update(vars(instance), _state=state, _prefetched_objects_cache={})
    value = getattr(twin, name)
    related = list(value.all()) if many else [value]
    for each in related:
        loaded = vars(each._state).get("fields_cache", {}) if isinstance(each, Model) else {}
        loaded.update([(key, instance) for key, other in loaded.items() if other is twin])
    instance._state.db = state.db
    return related if many else value
