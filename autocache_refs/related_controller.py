"""The path that django-autocache's programs import from."""

from autocache_refs.controllers import RelatedCacheController

__all__ = ["RelatedCacheController"]
