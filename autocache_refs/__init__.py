"""A Django cache that is never stale."""

from autocache_refs.controllers import CacheController, RelatedCacheController, register
from autocache_refs.fields import CachingForeignKey
from autocache_refs.operations.targets import invalidate, invalidate_all
from autocache_refs.rendering.functions import cached
from autocache_refs.schema.options import Mode
from autocache_refs.support.counters import stats
from autocache_refs.support.scopes import bypass, scope

__all__ = [
    "CacheController",
    "CachingForeignKey",
    "Mode",
    "RelatedCacheController",
    "bypass",
    "cached",
    "invalidate",
    "invalidate_all",
    "register",
    "scope",
    "stats",
]
