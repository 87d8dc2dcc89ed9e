"""How long a copy of a category may be served."""

import random
from dataclasses import dataclass
from typing import Any, Self

from django.core.exceptions import ImproperlyConfigured

from autocache_refs.support import validators as v

JITTER = 0.025


def jitter() -> float:
    """The share of its timeouts that one copy gets, so that copies made together do not end together."""
    return 1 - JITTER * random.random()


def clean_ttl(seconds: Any) -> float | None:
    ttl: float | None = v.clean("cache_ttl_seconds", seconds, v.optional(v.seconds))
    return ttl


@dataclass
class Lifetime:
    ttl: float | None
    soft_timeout: float | None
    serve_last_good: bool

    @classmethod
    def clean(cls, ttl: Any, soft_timeout: Any, serve_last_good: Any) -> Self:
        hard = clean_ttl(ttl)
        soft = v.clean("soft_timeout", soft_timeout, v.optional(v.positive(v.seconds)))
        if soft is not None and hard is not None and soft >= hard:
            raise ImproperlyConfigured(f"soft_timeout ({soft}) must be less than cache_ttl_seconds ({hard}).")
        return cls(
            hard, soft, v.clean("serve_last_good", serve_last_good, v.instance_of(bool, "True or False"))
        )

    def expired(self, age: float, share: float) -> bool:
        return self.ttl is not None and age >= self.ttl * share

    def due(self, age: float, share: float) -> bool:
        return self.soft_timeout is not None and age >= self.soft_timeout * share
