"""Choosing the loader for a read: which database, and what the manager selects this time."""

from collections.abc import Callable
from typing import Any

from django.apps import apps
from django.db import DEFAULT_DB_ALIAS, connections, router
from django.db.models import Model

from autocache_refs.internals import queries
from autocache_refs.reading.keys import ModelRegion
from autocache_refs.reading.model_loader import ModelLoader
from autocache_refs.reading.model_stamps import Uncacheable
from autocache_refs.reading.selection import Selection
from autocache_refs.schema.databases import database_for, primary_of, route_of
from autocache_refs.support.blocking import may_block
from autocache_refs.support.logs import logger, warn
from autocache_refs.support.recent import Recent
from autocache_refs.support.resets import reset
from autocache_refs.support.scopes import bypassing
from autocache_refs.writing.connection_state import plain, state_of

# Loaders are kept for this many tenants, or answers of a manager.
MAX_VARIED = 400


def shared_state(read: str, primary: str) -> str | None:
    """What chooses the rows on the connection that the ORM would use, if the one that fills is the same."""
    may_block()
    state = "" if primary in plain else state_of(connections[primary])
    return (
        state if read == primary or state == ("" if read in plain else state_of(connections[read])) else None
    )


class LoaderChooser:
    """A plain manager is looked at once. Any other is asked on every read, since its filter may vary."""

    def __init__(
        self,
        region: ModelRegion,
        manager: Any,
        make_loader: Callable[[Selection, Any], ModelLoader],
        *,
        ordered: bool = False,
        queryset_for: Callable[[Any], Any] | None = None,
    ) -> None:
        """`queryset_for(instance)` stands in for the manager where it is not constant."""
        self.region, self.manager, self.make_loader = region, manager, make_loader
        self.model, self.ordered, self.queryset_for = manager.model, ordered, queryset_for
        self.constant = queries.is_constant(manager) and queryset_for is None
        self.routed = bool(router.routers)
        # A router or a key function may read state that only the caller's own thread has.
        self.needs_thread = self.routed or region.keys_vary or not self.constant
        # A migration's models may not match the tables that are watched.
        self.off = region.off or self.model._meta.apps is not apps
        self.off = self.off or not queries.is_transparent(manager)
        self._loaders: dict[Any, ModelLoader | None] = {}
        self._usual: ModelLoader | None = None  # with no router, tenant or manager to ask
        self._varied: Recent[ModelLoader] = Recent(MAX_VARIED)

    def loader(self, using: str | None, instance: Model | None = None) -> Any:
        """None if the ORM is to answer."""
        if (
            using is None is instance
            and (loader := self._usual) is not None
            and DEFAULT_DB_ALIAS in plain
            and loader.db_settings["NAME"] == loader.db_name
            and not bypassing.get()
        ):
            return loader
        if self.off or bypassing.get():
            return None
        if self.needs_thread:
            may_block()
            if not self.constant:
                return self._for_this_call(using, instance)
        if using is None and self.routed:
            route: Any = route_of(self.model, instance)
        else:
            route = using or (None if instance is None else instance._state.db) or DEFAULT_DB_ALIAS
        try:
            loader = self._loaders[route]
        except KeyError:
            loader = self._loaders[route] = self._for_route(route, "", instance)
        if loader is None:
            return None
        if loader.db_settings["NAME"] != loader.db_name:
            reset()  # the alias now names another database
            return None
        if loader.db in plain and loader.database.alias in plain:
            if not self.needs_thread and loader.db == loader.database.alias == DEFAULT_DB_ALIAS:
                self._usual = loader
            return loader
        if not (state := shared_state(loader.db, loader.database.alias)):
            return None if state is None else loader
        if (found := self._varied.get((route, state))) is None and (
            found := self._for_route(route, state, instance)
        ):
            self._varied.put((route, state), found)
        return found

    def _for_route(self, route: Any, state: str, instance: Model | None) -> ModelLoader | None:
        read, write = (route, route) if isinstance(route, str) else route
        return self._build(lambda: self.manager.get_queryset(), read, write, state, instance)

    def _for_this_call(self, using: str | None, instance: Model | None) -> ModelLoader | None:
        def get_queryset() -> Any:
            return self.queryset_for(instance) if self.queryset_for else self.manager.get_queryset()

        first = [get_queryset()]
        chosen = using or queries.chosen_database(first[0])
        read, write = (chosen, chosen) if chosen else route_of(self.model, instance)
        state = "" if write is None else shared_state(read, primary_of(write))
        if state is None:
            return None
        identity = queries.identity_of_queryset(first[0])
        key = identity and (read, write, state, identity)
        if key and (loader := self._varied.get(key)) and loader.db_settings["NAME"] == loader.db_name:
            loader.never_repeats = None
            return loader
        loader = self._build(lambda: first.pop() if first else get_queryset(), read, write, state, instance)
        return self._varied.put(key, loader) if key and loader and loader.selection.pure else loader

    def _build(
        self, get_queryset: Callable[[], Any], read: str, write: str | None, state: str, instance: Any
    ) -> ModelLoader | None:
        may_block()
        if write is None:
            reason = (
                f"no router says whether {read!r} is a replica; let db_for_write() name its primary, or it"
            )
            warn("Reads of %s go to the database, because %s.", self.model._meta.label, reason)
            return None
        connections[write]  # raises Django's own error for an unknown alias
        database = database_for(write)

        def select() -> Selection:
            queryset = get_queryset()
            if not self.ordered and queries.is_replayable(queryset):
                queryset = queryset.order_by()
            return Selection(self.region, queryset, database, read, state, varies=not self.constant)

        try:
            first = select()
            loader = self.make_loader(first, instance)
        except Uncacheable as reason:
            if why := str(reason):
                logger.debug("Reads of %s are left to its manager, because %s.", self.model._meta.label, why)
            return None
        if not self.constant:
            loader.never_repeats = lambda: select().query != first.query  # as with a filter on now()
        return loader
