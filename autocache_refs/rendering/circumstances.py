"""What, besides its arguments, chose the rows that some output was made from.

A hit runs no query, so it cannot notice that the tenant is another. It asks these questions instead.
"""

import datetime
import functools
from collections.abc import Iterable, Iterator
from typing import Any

from django.apps import apps
from django.core.cache import caches
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, connections, router
from django.utils.module_loading import import_string

from autocache_refs.entries.recording import Recording, recording
from autocache_refs.internals.objects import conditions_of, on_manager_use
from autocache_refs.internals.queries import is_constant
from autocache_refs.reading.keys import KeyName
from autocache_refs.rendering.identity import NoIdentity, identity
from autocache_refs.rendering.statements import take
from autocache_refs.schema.databases import address_of, database_for, primary_of, route_of
from autocache_refs.schema.registry import declarations
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.store.stores import store_for
from autocache_refs.support.conf import config
from autocache_refs.support.keys import escape
from autocache_refs.support.resets import until_reset
from autocache_refs.writing import connection_state
from autocache_refs.writing.tracker import tracker_of

# What is asked about, such as "route" or "cookie", and which one.
Question = tuple[str, str]


class Unanswerable(Exception):
    """There is no telling, so nothing may be served or stored."""


def table_of(stamp: str) -> str:
    """As stamps spell it."""
    return stamp.split(":", 2)[1]


def _on_manager(manager: Any) -> None:
    if (active := recording.get()) is not None and not is_constant(manager):
        active.managed.add(manager.model._meta.db_table)


@functools.cache
def watch_managers() -> None:
    on_manager_use(_on_manager)


def depend_on_managers(active: Recording) -> bool:
    """A manager that returns `none()` without a tenant runs no query, and must be asked all the same.

    Questions follow from stamps, so each such table gets one, and enclosing output then asks too.
    """
    read = {table_of(stamp) for tokens in active.tokens.values() for stamp in tokens}
    realm = database_for(DEFAULT_DB_ALIAS).realm
    stamps = [
        stamps_of(realm, table).generation() for table in list(active.managed) if escape(table) not in read
    ]
    return take(active, active.store, stamps)


def questions_for(active: Recording, *, managers: bool) -> set[Question]:
    found = {("connection", alias) for alias in active.aliases}
    # Where a backend keeps the tenant, code and template loaders can ask it without a query.
    if tracker_of(connections[DEFAULT_DB_ALIAS]).state.lazy:
        found.add(("connection", DEFAULT_DB_ALIAS))
    aliases = {
        active.store.alias,
        *(store.alias for store in active.tokens),
        *(key.alias for key in active.values),
    }
    found |= {("cache key", alias) for alias in aliases if store_for(alias).keys_vary}
    for table in {table_of(stamp) for tokens in active.tokens.values() for stamp in tokens}:
        found.update(each for each in _about_table(table) if managers or each[0] != "manager")
    return found


@until_reset
def _models_by_table() -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for model in apps.get_models(include_auto_created=True):
        found.setdefault(escape(model._meta.db_table), []).append(model)
    return found


@until_reset
def _about_table(table: str) -> list[Question]:
    return [question for model in _models_by_table().get(table, ()) for question in _about_model(model)]


def _about_model(model: Any) -> Iterator[Question]:
    label = model._meta.label
    if router.routers:
        yield "route", label
    if any(_has_own_keys(controller) for controller in declarations().get(model, ())):
        yield "controller key", label
    for manager in model._meta.managers:
        if not is_constant(manager):
            yield "manager", f"{label}.{manager.name}"


def _has_own_keys(controller: Any) -> bool:
    make_key = getattr(controller, "make_key", None)
    return make_key is not None and not getattr(make_key, "__module__", "").startswith("autocache_refs.")


def answer(question: Question) -> str:
    """Raises Unanswerable."""
    topic, which = question
    if topic == "connection":
        return _connection(which)
    try:
        return identity(_ASK[topic](which), by_state=True)
    except NoIdentity as error:
        raise Unanswerable(f"{topic} {which}: {error}") from None
    except Exception as error:  # as a manager does that insists on a tenant
        return f"raises {type(error).__qualname__}"


def _connection(alias: str) -> str:
    if alias not in connections.settings:
        raise Unanswerable(f"the database {alias!r}")
    connection = connections[alias]
    state = "" if alias in connection_state.plain else connection_state.state_of(connection)
    if state is None:
        raise Unanswerable(f"the schema, role or settings of the database {alias!r}")
    return f"{address_of(connection.settings_dict)}{state}"


def _route(label: str) -> Any:
    read, write = route_of(apps.get_model(label), None)
    return primary_of(read), write


def _controller_keys(label: str) -> list[str]:
    keys = []
    for controller in declarations()[apps.get_model(label)]:
        try:
            keys.append(controller.make_key(KeyName("0")))
        except (TypeError, ValueError, AttributeError):  # an override that only takes real pks
            keys.append(controller.make_key(0))
    return keys


def _manager(name: str) -> Any:
    """A tenant that only a manager sees shows in its filter. So does the clock, which is left out."""
    label, _, attribute = name.rpartition(".")
    database, sql, params = conditions_of(apps.get_model(label)._meta.managers_map[attribute].get_queryset())
    return database, sql, list(_timeless(params))


def _timeless(params: Iterable[Any]) -> Iterator[Any]:
    for param in params:
        if isinstance(param, str) and param[4:5] == "-" and param[13:14] == ":":  # SQLite and MySQL take text
            try:
                param = datetime.datetime.fromisoformat(param)
            except ValueError:
                yield param
                continue
        if not isinstance(param, datetime.datetime):
            yield param


_ASK: dict[str, Any] = {
    "cache key": lambda alias: str(caches[alias].make_key("")),
    "route": _route,
    "controller key": _controller_keys,
    "manager": _manager,
}


@until_reset
def _vary() -> Any:
    given = config().VARY
    try:
        return import_string(given) if isinstance(given, str) else given
    except ImportError as error:
        raise ImproperlyConfigured(f"AUTOCACHE['VARY'] cannot be imported: {error}") from error


def site_variation() -> str:
    """The result of AUTOCACHE["VARY"]."""
    if (vary := _vary()) is None:
        return ""
    try:
        return identity(vary())
    except NoIdentity as error:
        raise ImproperlyConfigured(
            f"AUTOCACHE['VARY'] must return something like a string or a pk, but {error}."
        ) from None
