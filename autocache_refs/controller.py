"""The path that django-autocache's programs import from."""

from autocache_refs.controllers import _UNSET as no_arg
from autocache_refs.controllers import CacheController, RelatedCacheController

__all__ = ["CacheController", "RelatedCacheController", "no_arg"]
