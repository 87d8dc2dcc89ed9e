"""Which models are automatic: cached whatever code reads them."""

from typing import Any

from django.apps import apps

from autocache_refs.schema.options import DEFAULT_TIMEOUT, Options, chosen_options, options_for, overrides
from autocache_refs.schema.registry import declarations
from autocache_refs.support.resets import until_reset

# What decides whether the cache can be trusted must never come from it.
NEVER = {"autocache_refs.PendingInvalidation"}


def _declared(model: Any) -> dict[str, Any]:
    found = [controller.declared_options() for controller in declarations().get(model, ())]
    return next(
        (each for each in found if each.get("automatic")), found[0] if found else {"timeout": DEFAULT_TIMEOUT}
    )


def _choice(model: Any) -> bool | None:
    choice: bool | None = chosen_options(model, _declared(model)).get("automatic")
    return choice


@until_reset
def automatic_models() -> dict[Any, Options]:
    """A table is automatic if its concrete model is here."""
    patterns = overrides()
    declared = (each.declared_options() for found in declarations().values() for each in found)
    if not any(options.get("automatic") for options in (*patterns.values(), *declared)):
        return {}
    models: list[Any] = [
        model for model in apps.get_models(include_auto_created=True) if model._meta.label not in NEVER
    ]
    choices = {model: _choice(model) for model in models}
    # The model that each takes its options from.
    found = {model: model for model in models if choices[model] and not model._meta.proxy}
    for model in models:
        meta = model._meta
        if meta.proxy and choices[model] and choices.get(meta.concrete_model) is None:
            found.setdefault(meta.concrete_model, model)
    for model in models:
        meta = model._meta
        if meta.proxy and choices[model] is not False and meta.concrete_model in found:
            found[model] = model if choices[model] else found[meta.concrete_model]
        elif meta.auto_created and meta.label_lower not in patterns:  # the table of a many-to-many field
            found.pop(model, None)
            if meta.auto_created in found:
                found[model] = found[meta.auto_created]
    return {model: options_for(origin, _declared(origin)) for model, origin in found.items()}


@until_reset
def automatic_tables() -> dict[str, Any]:
    """The model of each table, unless the table has another that is not automatic."""
    models = automatic_models()
    found = {model._meta.db_table: model for model in models if not model._meta.proxy}
    for model in apps.get_models(include_auto_created=True) if found else ():
        if not model._meta.proxy and model not in models and _choice(model) is False:
            found.pop(model._meta.db_table, None)
    return found
