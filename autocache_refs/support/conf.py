"""The AUTOCACHE setting."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from django.conf import settings

from autocache_refs.support import validators as v
from autocache_refs.support.resets import until_reset


@dataclass(frozen=True)
class Config:
    ENABLED: bool = True
    MODELS: dict[str, dict[str, Any]] = field(default_factory=dict)
    WATCH: tuple[str, ...] = ()
    FOLLOW: tuple[str, ...] = ()
    REPLICAS: dict[str, str] = field(default_factory=dict)
    SAME_DATABASE: dict[str, str] = field(default_factory=dict)
    MAX_LIST_SIZE: int = 10_000
    MAX_RESULT_SIZE: int = 1024 * 1024
    LOCAL_SIZE: int = 32 * 1024 * 1024
    LOCAL_MAX_LAG: float = 0.1
    JOURNAL_LENGTH: int = 10_000
    SOCKET_TIMEOUT: float = 0.3
    HOLD_TIMEOUT: float = 30
    FILL_TIMEOUT: float = 1
    RECOVERY_INTERVAL: float = 2
    WAIT_FOR_REPLICAS: str | None = None
    PAGES: dict[str, Any] | list[str] = field(default_factory=dict)
    VARY: Callable[[], Any] | str | None = None
    REFERENCES: dict[str, Any] = field(default_factory=dict, repr=False)  # may hold credentials


def _pages(value: Any) -> Any:
    if not isinstance(value, dict | list | tuple):
        raise v.Expected("a list of the beginnings of paths, or a dict of options")
    return value


def _function(value: Any) -> Any:
    if not (callable(value) or isinstance(value, str)):
        raise v.Expected("a function that takes no arguments, or its dotted path")
    return value


VALIDATORS: dict[str, v.Validator] = {
    "ENABLED": v.instance_of(bool, "True or False"),
    "MODELS": v.dict_of(dict, "a dict from 'app.Model', 'app.*' or '*' to a dict of options"),
    "WATCH": v.strings,
    "FOLLOW": v.strings,
    "REPLICAS": v.dict_of(str, "a dict from a replica's database alias to its primary's"),
    "SAME_DATABASE": v.dict_of(str, "a dict from a database alias to another alias of that database"),
    "MAX_LIST_SIZE": v.count,
    "MAX_RESULT_SIZE": v.count,
    "LOCAL_SIZE": v.count,
    "LOCAL_MAX_LAG": v.seconds,
    "JOURNAL_LENGTH": v.positive(v.count),
    "SOCKET_TIMEOUT": v.positive(v.seconds),
    "HOLD_TIMEOUT": v.positive(v.seconds),
    "FILL_TIMEOUT": v.positive(v.seconds),
    "RECOVERY_INTERVAL": v.positive(v.seconds),
    "WAIT_FOR_REPLICAS": v.optional(v.one_of("one", "quorum", "all")),
    "PAGES": _pages,
    "VARY": v.optional(_function),
    "REFERENCES": v.instance_of(dict, "a dict"),
}


def given() -> dict[str, Any]:
    found: dict[str, Any] = v.clean(
        "AUTOCACHE", getattr(settings, "AUTOCACHE", {}), v.instance_of(dict, "a dict")
    )
    return found


@until_reset
def config() -> Config:
    """The validated settings. Unknown keys are left to the system checks."""
    return Config(
        **{
            name: v.clean(f"AUTOCACHE[{name!r}]", value, VALIDATORS[name])
            for name, value in given().items()
            if name in VALIDATORS
        }
    )
