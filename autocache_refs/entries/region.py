"""A group of entries that share options, a store, counters and a part of the local tier."""

import random

from autocache_refs.schema.options import Mode, Options
from autocache_refs.store.local import Partition
from autocache_refs.store.stores import store_for
from autocache_refs.support.counters import counters_for

# Entries filled together should not all expire together.
JITTER = 0.025


class Region:
    def __init__(self, label: str, options: Options) -> None:
        self.label, self.options = label, options
        self.off = options.mode is Mode.OFF or options.timeout == 0
        self.store = store = store_for(options.backend)
        self.counters = counters_for(label, options.backend)
        # Keys that depend on who is asking mean tenants, whose context other threads do not have.
        self.keys_vary = store.keys_vary
        self.partition: Partition | None = None
        if store.tier is not None and options.promotion != "never" and options.mode is not Mode.MIRROR:
            limits = {name: getattr(options, name) for name in ("size", "max_age", "promotion", "eviction")}
            self.partition = store.tier.add(label, Partition(store.tier, self.counters, **limits))

    def timeout(self) -> float | None:
        timeout = self.options.timeout
        return None if timeout is None else jittered(timeout)


def jittered(timeout: float) -> float:
    return timeout * (1 - JITTER * random.random())
