"""Which models have a controller."""

from collections.abc import Iterator
from typing import Any

from django.apps import apps
from django.db.models import Model

from autocache_refs.schema.options import Options, options_for
from autocache_refs.support.resets import until_reset


class Declaration:
    """The part of a controller that the layers below it need."""

    caches_relations = False
    model: type[Model]
    name: str

    def declared_options(self) -> dict[str, Any]:
        raise NotImplementedError

    def options(self) -> Options:
        return options_for(self.model, self.declared_options())


def declared_names(model: type[Model]) -> Iterator[str]:
    """The names under which the model or a base declares a controller, even if something hides it."""
    found: dict[str, None] = {}
    for base in model.__mro__:
        found |= dict.fromkeys(vars(base).get("_autocache_names", ()))
    return iter(found)


@until_reset
def declarations() -> dict[type[Model], list[Any]]:
    """Each installed model's controllers, inherited ones included."""
    found = {
        model: [
            each for name in declared_names(model) if isinstance(each := getattr(model, name), Declaration)
        ]
        for model in apps.get_models(include_auto_created=True)
    }
    return {model: controllers for model, controllers in found.items() if controllers}


def controller_of(model: type[Model], *, relations: bool = False) -> Any:
    """The model's first controller, or None."""
    return next((each for each in declarations().get(model, ()) if each.caches_relations >= relations), None)
