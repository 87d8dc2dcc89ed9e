"""Invalidating by name: "app", "app:Model" or "app:Model:pk"."""

from typing import Any

from django.apps import apps
from django.core.exceptions import ValidationError

from autocache_refs.schema.relations import relations_of
from autocache_refs.schema.tables import watched
from autocache_refs.schema.values import values_named
from autocache_refs.writing import by_hand


def invalidate(target: str) -> None:
    """Invalidate a row ("library:Person:27"), a model ("library:Person") or an app ("library")."""
    invalidate_target(target)


def invalidate_all() -> None:
    """Invalidate everything, leaving the rest of the cache alone."""
    invalidate_everything()


def invalidate_everything() -> bool:
    results = (
        by_hand.invalidate_models(apps.get_models(include_auto_created=True)),
        by_hand.invalidate_output(),
    )
    return all(results)


def invalidate_target(target: str) -> bool:
    """Whether the caches were reached."""
    if not isinstance(target, str):
        raise TypeError(f"A target is a string such as 'app:Model:pk', not {target!r}.")
    app_label, *rest = target.split(":", 2)
    try:
        app = apps.get_app_config(app_label)
        models = [app.get_model(rest[0])] if rest else list(app.get_models(include_auto_created=True))
    except LookupError as error:
        raise ValueError(f"{target!r} is not 'app', 'app:Model' or 'app:Model:pk'. {error}") from None
    if not any(model._meta.db_table in watched().tables for model in models):
        raise ValueError(f"Nothing is cached for {target!r}.")
    if len(rest) < 2:
        return by_hand.invalidate_models(models)
    results = [by_hand.invalidate_row(models[0], pk) for pk in _pks(models[0], rest[1])]
    return all(results)


def _pks(model: Any, text: str) -> list[tuple[Any, ...]]:
    """Both readings of "1:books": a relation's key, or a string pk that was not escaped."""
    head, _, last = text.rpartition(":")
    found, problem = [], ""
    for name in (text, head) if head and last in relations_of(model) else (text,):
        try:
            found.append(values_named(model._meta.pk_fields, name))
        except (ValidationError, ValueError) as error:
            problem = " ".join(getattr(error, "messages", [str(error)]))
    if not found:
        raise ValueError(f"{text!r} is not a primary key of {model._meta.label}: {problem}")
    return found
