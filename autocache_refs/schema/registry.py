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
    for_field: Any = None  # set where it serves one foreign key to the model, and nothing else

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
    """Each installed model's controllers, inherited ones included, and then those of keys to it."""
    found = {
        model: [
            each for name in declared_names(model) if isinstance(each := getattr(model, name), Declaration)
        ]
        for model in apps.get_models(include_auto_created=True)
    }
    for field in (field for model in found for field in model._meta.local_fields):
        _add_controller_of(field, found)
    return {model: controllers for model, controllers in found.items() if controllers}


def _add_controller_of(field: Any, found: dict[type[Model], list[Any]]) -> None:
    if hasattr(field, "declare_controller") and (others := found.get(field.related_model)) is not None:
        primary = next((each for each in others if _serves(each, None)), None)
        if controller := field.declare_controller(primary):
            others.append(controller)


def _serves(controller: Any, field: Any) -> bool:
    return controller.for_field is field


def controller_of(model: type[Model], *, relations: bool = False, field: Any = None) -> Any:
    """The controller that this key to the model declares, or else the model's first, or None."""
    found = [each for each in declarations().get(model, ()) if each.caches_relations >= relations]
    return next((each for wanted in (field, None) for each in found if _serves(each, wanted)), None)
