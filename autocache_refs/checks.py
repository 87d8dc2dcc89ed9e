"""System checks. Invalid values are not here: they stop the site at start-up."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core import checks
from django.core.cache.backends.locmem import LocMemCache
from django.db import connections

from autocache_refs.fields import CachingForeignKey
from autocache_refs.operations.totals import backends_in_use
from autocache_refs.rendering.page_options import misplaced_behind
from autocache_refs.schema.aliases import REMEDY, unknown_twins
from autocache_refs.schema.automatic import automatic_models
from autocache_refs.schema.catalogue.mysql import hides_triggers
from autocache_refs.schema.registry import controller_of, declarations, declared_names
from autocache_refs.store.backends import backend_class
from autocache_refs.support import conf
from autocache_refs.writing import outbox

Messages = Iterator[checks.CheckMessage]


def _choices(given: str, known: Any) -> str:
    close = get_close_matches(given.upper(), [each.upper() for each in known], 1)
    guess = next((each for each in known if [each.upper()] == close), None)
    return f"Did you mean {guess!r}?" if guess else f"Use one of: {', '.join(known)}."


def _settings() -> Messages:
    from autocache_refs.references.manager import settings_errors  # imports models

    for name in conf.given().keys() - conf.VALIDATORS.keys():
        hint = _choices(str(name), conf.VALIDATORS)
        yield checks.Error(f"AUTOCACHE has no setting {name!r}.", hint, id="autocache_refs.E001")
    for name in ("REPLICAS", "SAME_DATABASE"):
        pairs = getattr(conf.config(), name)
        for alias in sorted({*pairs, *pairs.values()} - settings.DATABASES.keys()):
            message = f"AUTOCACHE[{name!r}] names {alias!r}, which is not in DATABASES."
            yield checks.Error(message, _choices(alias, settings.DATABASES), id="autocache_refs.E003")
    for message in settings_errors():
        hint = "Correct it, or remove it to get the default."
        yield checks.Error(message, hint, id="autocache_refs.E005")
    labels = [model._meta.label for model in apps.get_models(include_auto_created=True)]
    cached = {model._meta.label for model in (*declarations(), *automatic_models())}
    for backend in {options.backend for options in automatic_models().values()} - settings.CACHES.keys():
        message = f"Automatic models use the backend {backend!r}, which is not in CACHES."
        yield checks.Error(message, _choices(backend, settings.CACHES), id="autocache_refs.E002")
    for pattern, options in conf.config().MODELS.items():
        known = [label for label in labels if label in cached or "automatic" in options]
        patterns = ["*"] * bool(known) + [
            *known,
            *sorted({f"{label.partition('.')[0]}.*" for label in known}),
        ]
        if pattern.lower() not in map(str.lower, patterns):
            message = (
                f"AUTOCACHE['MODELS'][{pattern!r}] matches no model that has a controller or is automatic."
            )
            yield checks.Warning(message, _choices(pattern, patterns), id="autocache_refs.W002")


def _following() -> Messages:
    for alias in conf.config().FOLLOW:
        if alias not in settings.DATABASES:
            message = f"AUTOCACHE['FOLLOW'] names {alias!r}, which is not in DATABASES."
            yield checks.Error(message, _choices(alias, settings.DATABASES), id="autocache_refs.E003")
        elif connections[alias].vendor != "postgresql":
            yield checks.Error(
                f"AUTOCACHE['FOLLOW'] names {alias!r}, but only PostgreSQL can be followed, and that is "
                f"{connections[alias].display_name}.",
                "Remove it. After a write from outside Django, run `manage.py autocache invalidate` or call "
                "autocache_refs.invalidate(), or give the models that others write to a short timeout.",
                id="autocache_refs.E030",
            )
    for alias in backends_in_use() if conf.config().FOLLOW else ():
        if issubclass(backend_class(alias), LocMemCache):
            yield checks.Error(
                f"The cache {alias!r} is private to each process, so no follower can reach it.",
                "Point it at Redis, memcached, files or a database table, or remove AUTOCACHE['FOLLOW'].",
                id="autocache_refs.E031",
            )


def _field_names(model: Any) -> set[str]:
    """Abstract bases too: Django silently drops their field when a subclass reuses its name."""
    names = set()
    for field in model._meta.get_fields():
        reverse = field.auto_created and not field.concrete
        names |= {field.get_accessor_name()} if reverse else {field.name, getattr(field, "attname", "")}
    for base in model.__mro__[1:]:
        if (meta := vars(base).get("_meta")) and meta.abstract:
            names |= {field.name for field in (*meta.local_fields, *meta.local_many_to_many)}
    return names


def check_model(model: Any) -> Messages:
    label = model._meta.label
    for controller in declarations().get(model, ()):
        if (backend := controller.options().backend) not in settings.CACHES:
            message = f"The controller of {label} uses the backend {backend!r}, which is not in CACHES."
            hint = f"Add it to CACHES, or change backend=. {_choices(backend, settings.CACHES)}"
            yield checks.Error(message, hint, model, "autocache_refs.E002")
    for name in declared_names(model):
        if name in _field_names(model):
            message = f"The controller {label}.{name} has the name of a field or relation."
            hint = "Give the controller another name, such as `cached = CacheController()`."
            yield checks.Error(message, hint, model, "autocache_refs.E004")
    for field in model._meta.local_fields:
        target = field.related_model
        if (
            isinstance(field, CachingForeignKey)
            and isinstance(target, type)
            and not controller_of(target, field=field)
        ):
            message = f"{label}.{field.name} points at a model that has no controller, so it is not cached."
            hint = f"Add `cache = CacheController()` to {target._meta.label}, or call register() for it."  # type: ignore[attr-defined]
            yield checks.Warning(message, hint, field, "autocache_refs.W003")


def check_configuration(app_configs: Any = None, **kwargs: Any) -> list[checks.CheckMessage]:
    models = [model for app in app_configs or apps.get_app_configs() for model in app.get_models()]
    return [*_settings(), *_following(), *(message for model in models for message in check_model(model))]


def check_deployment(**kwargs: Any) -> list[checks.CheckMessage]:
    return [
        checks.Warning(
            f"The cache {alias!r} is private to each process, so one process's writes do not "
            "invalidate what another has cached.",
            "Point it at Redis, memcached, files or a database table, unless the site is a single process.",
            id="autocache_refs.W001",
        )
        for alias in backends_in_use()
        if issubclass(backend_class(alias), LocMemCache)
    ]


def check_aliases(databases: Any = None, **kwargs: Any) -> list[checks.CheckMessage]:
    return [
        checks.Warning(
            f"The aliases {alias!r} and {other!r} reach one database, but a write by one does not "
            "invalidate what was read by the other.",
            REMEDY.format(other, alias),
            id="autocache_refs.W010",
        )
        for alias, other in unknown_twins(databases or ())
    ]


def check_rights(databases: Any = None, **kwargs: Any) -> list[checks.CheckMessage]:
    return [
        checks.Warning(
            f"The role of the database {alias!r} lacks a right on the table of undelivered invalidations, "
            f"so {found[0]}.",
            f"{found[1]}.",
            id="autocache_refs.W020",
        )
        for alias in databases or ()
        if (found := outbox.shortcoming(connections[alias]))
    ]


def check_triggers(databases: Any = None, **kwargs: Any) -> list[checks.CheckMessage]:
    return [
        checks.Warning(
            f"MySQL hides its triggers from the user of the database {alias!r}, "
            "so what a trigger writes would stay stale in the cache.",
            "Grant that user TRIGGER on the database, or silence this check if there are no triggers.",
            id="autocache_refs.W021",
        )
        for alias in databases or ()
        if hides_triggers(connections[alias])
    ]


def check_page_cache(**kwargs: Any) -> list[checks.CheckMessage]:
    return [
        checks.Error(
            f"{path} comes before PageCacheMiddleware, which cannot see what it reads from a request, "
            "and so could show one visitor's page to another.",
            "Move PageCacheMiddleware to the top of MIDDLEWARE. If that middleware has no bearing on what "
            "pages show, list it in AUTOCACHE['PAGES']['behind'].",
            id="autocache_refs.E040",
        )
        for path in misplaced_behind()
    ]


def register_all() -> None:
    checks.register(check_page_cache, checks.Tags.caches)
    checks.register(check_rights, checks.Tags.database)
    checks.register(check_triggers, checks.Tags.database)
    checks.register(check_aliases, checks.Tags.database)
    checks.register(check_configuration, checks.Tags.caches)
    checks.register(check_deployment, checks.Tags.caches, deploy=True)
