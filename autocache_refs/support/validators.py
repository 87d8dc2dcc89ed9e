"""Checks for the values of settings and options. Each returns the clean value or says what it expected."""

import math
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from autocache_refs.support.redaction import described

Validator = Callable[[Any], Any]


class Expected(Exception):
    """Carries a description of the acceptable values."""


def clean(name: str, value: Any, validator: Validator, *, secret: bool = False) -> Any:
    try:
        return validator(value)
    except Expected as expected:
        given = "" if secret else f", not {described(value)}"
        raise ImproperlyConfigured(f"{name} must be {expected}{given}.") from None


def seconds(value: Any) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise Expected("a number of seconds or a timedelta, zero or more")
    return value


def count(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise Expected("a whole number, zero or more")
    return value


def positive(validator: Validator) -> Validator:
    def validate(value: Any) -> Any:
        try:
            cleaned = validator(value)
        except Expected as expected:
            raise Expected(str(expected).replace("zero or more", "more than zero")) from None
        if not cleaned:
            raise Expected("more than zero")
        return cleaned

    return validate


def optional(validator: Validator) -> Validator:
    def validate(value: Any) -> Any:
        try:
            return None if value is None else validator(value)
        except Expected as expected:
            raise Expected(f"None or {expected}") from None

    return validate


def one_of(*choices: Any) -> Validator:
    def validate(value: Any) -> Any:
        if value not in choices:
            raise Expected("one of " + ", ".join(repr(str(choice)) for choice in choices))
        return choices[choices.index(value)]

    return validate


def instance_of(kind: type, description: str) -> Validator:
    def validate(value: Any) -> Any:
        if not isinstance(value, kind):
            raise Expected(description)
        return value

    return validate


def strings(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(item, str) for item in value):
        raise Expected("a list of strings")
    return tuple(value)


def dict_of(kind: type, description: str) -> Validator:
    def validate(value: Any) -> Any:
        if not isinstance(value, dict) or not all(
            isinstance(key, str) and isinstance(item, kind) for key, item in value.items()
        ):
            raise Expected(description)
        return value

    return validate
