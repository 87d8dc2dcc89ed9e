"""The AUTOCACHE["REFERENCES"] setting."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from django.utils.module_loading import import_string

from autocache_refs.references.kinds import Format, Record, ReplicateMode
from autocache_refs.support import validators as v
from autocache_refs.support.conf import config
from autocache_refs.support.redaction import redacted
from autocache_refs.support.resets import until_reset

SETTING = "AUTOCACHE['REFERENCES']"


@dataclass(frozen=True, repr=False)  # a repr would show credentials
class Options:
    BACKEND: Any = "database"
    OPTIONS: dict[str, Any] = field(default_factory=dict)
    MODE: ReplicateMode | None = None
    SOURCE: str | None = None
    SOURCE_HEADERS: dict[str, str] = field(default_factory=dict)
    FORMAT: Format = Format.V2
    ENCODING: str | None = None
    CONVERTERS: dict[str, Callable[[Record], Record]] = field(default_factory=dict)
    READ_ACCESS: str | Callable[[Any], bool] = "public"
    API_KEY_USER: Callable[[str], Any] | None = None


def importable(description: str) -> v.Validator:
    """A callable, or the dotted path of one."""

    def validate(value: Any) -> Any:
        try:
            found = import_string(value) if isinstance(value, str) else value
        except ImportError as error:
            # The error quotes the value, which may be a URL under the wrong key.
            raise v.Expected(
                f"{description} ({error})" if redacted(value) == value else description
            ) from None
        if not callable(found):
            raise v.Expected(description)
        return found

    return validate


def location(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise v.Expected("a path or a URL")
    return str(value)


def text_encoding(value: Any) -> str:
    try:
        b"a".decode(value, "ignore")
    except (LookupError, TypeError, ValueError):
        raise v.Expected("the name of a text encoding, such as 'cp1252'") from None
    return str(value)


def _converters(value: Any) -> dict[str, Any]:
    description = "a dict from a category to a function or its dotted path"
    return {
        name: importable(description)(each) for name, each in v.dict_of(object, description)(value).items()
    }


def _access(value: Any) -> Any:
    if value in ("public", "authenticated", "staff"):
        return value
    return importable("'public', 'authenticated', 'staff', or a function of the request or its path")(value)


VALIDATORS: dict[str, v.Validator] = {
    "BACKEND": lambda value: value,  # checked as it is built
    "OPTIONS": v.dict_of(object, "a dict of the backend's arguments"),
    "MODE": v.optional(v.one_of(*ReplicateMode)),
    "SOURCE": v.optional(location),
    "SOURCE_HEADERS": v.dict_of(str, "a dict from a header's name to its value"),
    "FORMAT": v.one_of(*Format),
    "ENCODING": v.optional(text_encoding),
    "CONVERTERS": _converters,
    "READ_ACCESS": _access,
    "API_KEY_USER": v.optional(importable("a function from a key to a user, or its dotted path")),
}


def clean_option(name: str, value: Any) -> Any:
    """An unknown key is an error, because a misspelt READ_ACCESS would leave the routes public."""
    v.clean(f"A key of {SETTING}", name, v.one_of(*VALIDATORS))
    return v.clean(
        f"{SETTING}[{name!r}]", value, VALIDATORS[name], secret=name in ("OPTIONS", "SOURCE_HEADERS")
    )


@until_reset
def options() -> Options:
    return Options(**{name: clean_option(name, value) for name, value in config().REFERENCES.items()})
