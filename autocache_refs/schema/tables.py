"""The tables whose writes invalidate something.

Worked out from the models and settings alone, never from what has been read: a process that
only writes must arrive at the same answer as one that reads.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.exceptions import FieldDoesNotExist, ImproperlyConfigured
from django.db.models import F, Model

from autocache_refs.internals.queries import is_constant
from autocache_refs.schema.automatic import automatic_models
from autocache_refs.schema.names import Names
from autocache_refs.schema.registry import declarations
from autocache_refs.schema.relations import relations_of
from autocache_refs.schema.stamps import secret_tables
from autocache_refs.support.conf import config
from autocache_refs.support.resets import until_reset


@dataclass(eq=False)
class Table:
    name: str
    label: str
    key: tuple[Any, ...]  # its primary key's fields; empty if its models disagree about them
    links: dict[str, Any] = field(default_factory=dict)  # the columns that lists are selected by
    # Each column that can add to a link's lists (a content type, a through row's other end), with that link.
    companions: set[tuple[str, str]] = field(default_factory=set)
    backends: set[str] = field(default_factory=set)  # the caches that may hold something of it


def bare_name(db_table: str) -> str:
    """A table's name as it appears in any SQL about it: no schema, quotes or case."""
    return re.split(r"""["`]?\.["`]?""", db_table)[-1].strip('"`').lower()


def lineage(model: Any) -> list[type[Model]]:
    """The concrete models whose tables hold one instance, its own first."""
    concrete = model._meta.concrete_model
    return [concrete, *(parent for parent in concrete._meta.get_parent_list() if not parent._meta.proxy)]


class WatchedTables:
    def __init__(self) -> None:
        self.tables: dict[str, Table] = {}
        self.by_bare_name: dict[str, list[Table]] = {}

    def watch(self, model: Any, backend: str) -> None:
        for each in lineage(model):
            meta = each._meta
            key = tuple(meta.pk_fields)
            table = self.tables.setdefault(meta.db_table, Table(meta.db_table, meta.label, key))
            if [part.column for part in table.key] != [part.column for part in key]:
                table.key = ()
            table.backends.add(backend)

    def finish(self) -> None:
        for table in self.tables.values():
            self.by_bare_name.setdefault(bare_name(table.name), []).append(table)

    @cached_property
    def _names(self) -> Names:
        return Names(self.by_bare_name)

    def mentioned_in(self, sql: str) -> set[Table]:
        return {table for name in self._names.mentioned_in(sql) for table in self.by_bare_name[name]}


def _closure(start: Iterable[Any], neighbours: Any) -> set[Any]:
    queue = list(start)
    seen = set(queue)
    while queue:
        fresh = set(neighbours(queue.pop())) - seen
        seen |= fresh
        queue += fresh
    return seen


def _steps(step: Any) -> Iterator[Any]:
    """The models that following one relation joins."""
    if isinstance(step.related_model, type):
        yield step.related_model
        through = getattr(step, "through", None) or getattr(step.remote_field, "through", None)
        if isinstance(through, type):
            yield through


def _ordered_by(model: Any) -> Iterator[Any]:
    """The models that Meta.ordering joins."""
    for term in model._meta.ordering or ():
        parts = [term] if isinstance(term, str | F) else term.flatten()
        for part in parts:
            current = model
            path = (
                part.lstrip("-")
                if isinstance(part, str)
                else vars(part)["name"]
                if isinstance(part, F)
                else ""
            )
            for name in path.split("__"):
                try:
                    step = current._meta.get_field(name)
                except FieldDoesNotExist:
                    break
                if not isinstance(step.related_model, type) or (name != step.name):
                    break
                yield from _steps(step)
                current = step.related_model


def _keys_of(model: Any) -> list[Any]:
    return [each for step in model._meta.concrete_fields for each in _steps(step)]


def _may_join(managers: set[tuple[Any, bool]]) -> set[Any]:
    """The models that reading these may join. Each is given with whether its manager is constant.

    A custom manager cannot be asked, as its answer may depend on the request. It is assumed to
    stay within the model's own relations and whatever its foreign keys lead to.
    """
    custom = [model for model, constant in managers if not constant]
    related = {each for model in custom for step in model._meta.get_fields() for each in _steps(step)}
    return related | _closure(custom, _keys_of) | _closure([model for model, _ in managers], _ordered_by)


@until_reset
def watched() -> WatchedTables:
    result = WatchedTables()
    by_backend: dict[str, list[Any]] = {}
    for controllers in declarations().values():
        for controller in controllers:
            backend = controller.options().backend
            if backend in settings.CACHES:  # if not, reads raise, and there is nothing to invalidate
                by_backend.setdefault(backend, []).append(controller)
    extra = extra_models()
    for backend, controllers in by_backend.items():
        _watch_controllers(result, controllers, backend)
    automatic = automatic_models()
    # A query may join any of them, and is kept in one cache.
    backends = {options.backend for options in automatic.values()}.intersection(settings.CACHES)
    # A table that is watched for another reason too keeps the stamps that earlier releases drop.
    secret = {model._meta.db_table for model in automatic if _has_secret_pk(model)}
    secret -= {*result.tables, *(model._meta.db_table for model in extra)}
    secret_tables.update(secret)
    secret_tables.intersection_update(secret)
    for model in automatic:
        _watch_automatic(result, model, backends)
    for model in extra:
        # With no model cached at all, they are watched for functions, fragments and pages.
        for backend in {*by_backend, *backends} or {"default"}.intersection(settings.CACHES):
            result.watch(model, backend)
    result.finish()
    return result


def _has_secret_pk(model: Any) -> bool:
    """Django's sessions, and the tokens of Django REST framework."""
    return bool(model._meta.pk.name == "session_key" or model._meta.label == "authtoken.Token")


def _watch_automatic(result: WatchedTables, model: Any, backends: set[str]) -> None:
    """A query may be narrowed by any foreign key, or by the object id of a generic one."""
    meta = model._meta
    for backend in backends:
        result.watch(model, backend)
    ids = {getattr(each, "fk_field", None) for each in meta.private_fields}
    for each in meta.local_concrete_fields if backends else ():
        if (each.is_relation or each.name in ids) and not each.primary_key:
            result.tables[meta.db_table].links.setdefault(each.column, each)


def _watch_controllers(result: WatchedTables, controllers: list[Any], backend: str) -> None:
    managers, lists = set(), []
    throughs: set[Any] = set()
    for controller in controllers:
        model = controller.model
        managers |= {(model, is_constant(each)) for each in (model._default_manager, model._base_manager)}
        for relation in relations_of(model).values() if controller.caches_relations else ():
            related: Any = relation.model
            if related is not None:
                manager = related._default_manager if relation.many else related._base_manager
                managers.add((related, is_constant(manager)))
                throughs.update(_steps(relation.field))
                lists += [relation] if relation.link else []
    for each in sorted(_may_join(managers) | throughs, key=lambda each: each._meta.label):
        result.watch(each, backend)
    for relation in lists:
        link, companion = relation.link, relation.type_link or relation.target_link
        result.tables[link.model._meta.db_table].links[link.column] = link
        if companion is not None:
            result.tables[companion.model._meta.db_table].companions.add((companion.column, link.column))


def extra_models() -> list[type[Model]]:
    try:
        return [apps.get_model(label) for label in config().WATCH]
    except (LookupError, ValueError) as error:
        raise ImproperlyConfigured(f"AUTOCACHE['WATCH'] must list models as 'app.Model': {error}") from None


def shares_pk(model: Any, ancestor: Any) -> bool:
    """Whether an instance's pk is also what the stamp of its row in an ancestor's table is named after."""
    return bool(watched().tables[ancestor._meta.db_table].key) and all(
        step.join_field.primary_key and step.join_field.target_field is step.to_opts.pk
        for step in model._meta.concrete_model._meta.get_path_to_parent(ancestor)
    )
