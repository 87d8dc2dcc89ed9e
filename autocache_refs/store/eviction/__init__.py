"""Which entry leaves the local tier when it is full."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from inspect import signature
from typing import Any

from django.utils.module_loading import import_string

from autocache_refs.store.eviction.base import EvictionPolicy
from autocache_refs.store.eviction.deadlines import TTL
from autocache_refs.store.eviction.frequency import LFU
from autocache_refs.store.eviction.queues import FIFO, LRU
from autocache_refs.store.eviction.sampling import Random, SampledLRU
from autocache_refs.store.eviction.second_chance import Clock, Sieve
from autocache_refs.store.eviction.segmented import SegmentedLRU
from autocache_refs.store.eviction.two_queue import TwoQueue
from autocache_refs.support.validators import Expected

__all__ = ["DEFAULT_POLICY", "POLICIES", "EvictionPolicy", "PolicyMaker", "policy_class", "policy_maker"]

PolicyMaker = Callable[[], EvictionPolicy]

POLICIES: dict[str, type[EvictionPolicy]] = {
    "lru": LRU,
    "lfu": LFU,
    "fifo": FIFO,
    "random": Random,
    "ttl": TTL,
    "sampled_lru": SampledLRU,
    "slru": SegmentedLRU,
    "2q": TwoQueue,
    "clock": Clock,
    "sieve": Sieve,
}
# Near the best hit ratio on every workload measured, with a cheap read. See docs/eviction.md.
DEFAULT_POLICY: type[EvictionPolicy] = TwoQueue

_ALIASES = {"segmented_lru": "slru"}
_METHODS = ("on_access", "on_insert", "on_remove", "evict")


def policy_class(choice: Any) -> type[EvictionPolicy]:
    """The class that the `eviction` option names."""
    if isinstance(choice, str):
        spelling = choice.lower().replace("-", "_").replace(" ", "_")
        try:
            choice = POLICIES.get(_ALIASES.get(spelling, spelling)) or import_string(choice)
        except (ImportError, TypeError, ValueError):  # a path that starts with a dot raises the last two
            choice = None
    if not isinstance(choice, type) or not all(callable(getattr(choice, name, None)) for name in _METHODS):
        raise Expected(
            f"one of {', '.join(map(repr, POLICIES))}, or a class (or its dotted path) "
            f"with the methods {', '.join(_METHODS)}"
        )
    return choice


@dataclass(frozen=True)
class _WithParameters:
    policy: Callable[..., EvictionPolicy]
    parameters: dict[str, Any] = field(hash=False)

    def __call__(self) -> EvictionPolicy:
        return self.policy(**self.parameters)


def policy_maker(choice: Any) -> PolicyMaker:
    """For the `eviction` option: a policy, or a dict of one under "policy" and its parameters."""
    if not isinstance(choice, Mapping):
        return policy_class(choice)
    parameters = dict(choice)
    try:
        policy = policy_class(parameters.pop("policy", DEFAULT_POLICY))
    except Expected as expected:
        raise Expected(f"a dict whose 'policy' is {expected}") from None
    maker = _WithParameters(policy, parameters)
    try:
        maker()  # now, so that a mistake stops the site and not a read
    except TypeError as error:
        known = ", ".join(signature(policy).parameters) or "none"
        raise Expected(
            f"a dict of the parameters of {policy.__name__}, which are: {known} ({error})"
        ) from None
    except (ValueError, ImportError) as error:
        raise Expected(f"a dict of parameters that {policy.__name__} accepts ({error})") from None
    return maker
