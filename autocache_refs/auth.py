"""`request.user` from the cache."""

from typing import Any

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from django.core.exceptions import ImproperlyConfigured

from autocache_refs.schema.registry import controller_of

__all__ = ["CachedUserMixin"]


class CachedUserMixin:
    """Put it before an authentication backend. That one's own `get_user` runs, with its queries cached."""

    def get_user(self, user_id: Any) -> Any:
        if (controller := controller_of(get_user_model())) is None:
            raise ImproperlyConfigured(
                f"{type(self).__name__} needs a controller on the user model. "
                "Call autocache_refs.register(get_user_model()) in an AppConfig.ready()."
            )
        return controller.cached_model().ask_orm(super().get_user, user_id)  # type: ignore[misc]

    async def aget_user(self, user_id: Any) -> Any:
        return await sync_to_async(self.get_user)(user_id)
