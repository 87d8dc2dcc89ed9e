"""Marking the reads that must reach the database, and those that have asked for the cache.

The code that makes them did not ask for a cache. A read that decides a write must not be a moment
old, and one that is made to see what the database holds now must go there.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from inspect import iscoroutinefunction
from types import FunctionType
from typing import Any

from django.db.migrations import Migration
from django.db.models import ForeignKey, Model, QuerySet, UniqueConstraint
from django.db.models.deletion import Collector
from django.db.models.manager import BaseManager

# Who wants the queries of this context, or of one queryset, cached: a model's label and its
# controller's name. Or a string that says why they must not be.
Wish = tuple[str, str] | str | None

wish: ContextVar[Wish] = ContextVar("autocache_wish", default=None)
MARK = "autocache_wish"

DECIDES = "it decides a write"
REFRESHES = "it refreshes an instance, or loads a deferred field"
ITERATES = "it is an iterator()"
MIGRATES = "it is part of a migration"

_METHODS: list[tuple[Any, tuple[str, ...], str]] = [
    (Model, ("refresh_from_db",), REFRESHES),
    (Model, ("save_base", "validate_unique", "_perform_unique_checks", "validate_constraints"), DECIDES),
    (
        QuerySet,
        ("get_or_create", "update_or_create", "update", "delete", "bulk_create", "bulk_update"),
        DECIDES,
    ),
    (Collector, ("collect", "delete"), DECIDES),
    (ForeignKey, ("validate",), DECIDES),
    (UniqueConstraint, ("validate",), DECIDES),
    (Migration, ("apply", "unapply"), MIGRATES),
]
# Of related managers, Django's and other packages' alike.
_MANAGER_METHODS = ("add", "set", "remove", "clear")


def wished(wanted: Wish, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """A reason to go to the database is never overruled."""
    if type(wish.get()) is str:
        return call(*args, **kwargs)
    token = wish.set(wanted)
    try:
        return call(*args, **kwargs)
    finally:
        wish.reset(token)


def marked(queryset: Any, wanted: Wish) -> Any:
    """The queryset or a copy of it. Its own copies keep the mark."""
    # A copy would lose the methods that a package, such as django-money, has set on this very queryset.
    if not any(callable(getattr(type(queryset), name, None)) for name in vars(queryset)):
        queryset = queryset._chain()
    setattr(queryset.query, MARK, wanted)
    return queryset


def mark_of(query: Any) -> Wish:
    found: Wish = query.__dict__.get("inner_query", query).__dict__.get(MARK)
    return found


def _uncached(method: Any, reason: str) -> Any:
    @wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        token = wish.set(reason)
        try:
            return method(*args, **kwargs)
        finally:
            wish.reset(token)

    return call


def _guard_manager(manager_class: Any) -> None:
    for name in _MANAGER_METHODS:
        method = vars(manager_class).get(name)
        if isinstance(method, FunctionType) and not iscoroutinefunction(method):
            setattr(manager_class, name, _uncached(method, DECIDES))


def _guard_managers() -> None:
    def __init_subclass__(cls: Any, /, **kwargs: Any) -> None:
        super(BaseManager, cls).__init_subclass__(**kwargs)
        _guard_manager(cls)

    BaseManager.__init_subclass__ = classmethod(__init_subclass__)  # type: ignore[assignment, method-assign]
    known: list[Any] = [BaseManager]
    for each in known:
        known += [child for child in each.__subclasses__() if child.__base__ is each]
        _guard_manager(each)


def _guard_iterator(name: str) -> None:
    """Without server-side cursors, the compiler cannot tell an iterator from any other read."""
    method = getattr(QuerySet, name)

    @wraps(method)
    def call(queryset: Any, *args: Any, **kwargs: Any) -> Any:
        return method(marked(queryset, ITERATES), *args, **kwargs)

    setattr(QuerySet, name, call)


def _pass_marks_on() -> None:
    """To the further queries of a queryset: its prefetches, or those for a polymorphic one's subclasses."""
    method = QuerySet._fetch_all

    @wraps(method)
    def call(queryset: Any) -> Any:
        mark = queryset._query.__dict__.get(MARK)
        return method(queryset) if mark is None else wished(mark, method, queryset)

    QuerySet._fetch_all = call  # type: ignore[method-assign, assignment]


@cache
def guard_reads() -> None:
    for owner, names, reason in _METHODS:
        for name in names:
            setattr(owner, name, _uncached(getattr(owner, name), reason))
    _guard_managers()
    _guard_iterator("_iterator")
    _guard_iterator("aiterator")
    _pass_marks_on()
