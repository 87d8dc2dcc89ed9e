"""What can be chosen for each model: on its controller, or over that in AUTOCACHE["MODELS"]."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from autocache_refs.store.eviction import DEFAULT_POLICY, PolicyMaker, policy_maker
from autocache_refs.support import validators as v
from autocache_refs.support.conf import config
from autocache_refs.support.resets import until_reset

DEFAULT_TIMEOUT = 3600


class Mode(StrEnum):
    """How a controller uses the cache. Writes invalidate in every mode."""

    WRITEAROUND = "writearound"
    WRITETHROUGH = "writethrough"
    MIRROR = "mirror"
    OFF = "off"


@dataclass(frozen=True)
class Options:
    timeout: float | None
    backend: str = "default"
    mode: Mode = Mode.WRITEAROUND
    soft_timeout: float | None = None
    size: int | None = None
    max_age: float | None = None
    promotion: str = "always"
    eviction: PolicyMaker = DEFAULT_POLICY
    max_dirty: int = 1000
    flush_interval: float = 10
    automatic: bool = False


VALIDATORS: dict[str, v.Validator] = {
    "timeout": v.optional(v.seconds),
    "backend": v.instance_of(str, "an alias in CACHES"),
    "mode": v.one_of(*Mode),
    "soft_timeout": v.optional(v.positive(v.seconds)),
    "size": v.optional(v.count),
    "max_age": v.optional(v.positive(v.seconds)),
    "promotion": v.one_of("always", "on_second_access", "never"),
    "eviction": policy_maker,
    "max_dirty": v.positive(v.count),
    "flush_interval": v.positive(v.seconds),
    "automatic": v.instance_of(bool, "True or False"),
}


def clean_options(given: Mapping[str, Any], where: str) -> dict[str, Any]:
    for name in given:
        if name not in VALIDATORS:
            known = ", ".join(VALIDATORS)
            raise ImproperlyConfigured(f"{where} has no option {name!r}. The options are: {known}.")
    return {name: v.clean(f"{where}: {name}", value, VALIDATORS[name]) for name, value in given.items()}


@until_reset
def overrides() -> dict[str, dict[str, Any]]:
    """AUTOCACHE["MODELS"], validated, with its patterns in lower case."""
    return {
        pattern.lower(): clean_options(given, f"AUTOCACHE['MODELS'][{pattern!r}]")
        for pattern, given in config().MODELS.items()
    }


def chosen_options(model: type[Model], declared: Mapping[str, Any]) -> dict[str, Any]:
    """Settings go over what a controller declares, and a narrower pattern over a wider one."""
    meta, patterns = model._meta, overrides()
    chosen = {**declared, **patterns.get("*", {})}
    if declared.get("automatic") is False:
        chosen["automatic"] = False  # a model that opts out has a reason, which "*" does not know
    return chosen | patterns.get(f"{meta.app_label.lower()}.*", {}) | patterns.get(meta.label.lower(), {})


def options_for(model: type[Model], declared: Mapping[str, Any]) -> Options:
    meta, chosen = model._meta, chosen_options(model, declared)
    if not config().ENABLED:
        chosen["mode"] = Mode.OFF
    options = Options(**chosen)
    if options.soft_timeout and options.timeout and options.soft_timeout >= options.timeout:
        raise ImproperlyConfigured(
            f"{meta.label}: soft_timeout ({options.soft_timeout}) must be less than "
            f"timeout ({options.timeout})."
        )
    return options


def check_backend(model: type[Model], options: Options) -> None:
    if options.backend not in settings.CACHES:
        raise ImproperlyConfigured(
            f"{model._meta.label}: backend {options.backend!r} is not in CACHES, "
            f"whose aliases are: {', '.join(settings.CACHES)}."
        )
