"""What an alias of CACHES is, and how it makes its keys. BACKEND may name a class or a function."""

from collections.abc import Callable
from inspect import getattr_static
from typing import Any

from django.conf import settings
from django.core.cache import caches
from django.core.cache.backends.base import default_key_func, get_key_func
from django.utils.module_loading import import_string

from autocache_refs.support.resets import until_reset

# The `make_key` of these packages does nothing but call KEY_FUNCTION.
_STOCK = ("django.core.cache.", "django_redis.", "django_valkey.")


def build(alias: str, **changes: Any) -> Any:
    """A backend that is not the site's own instance."""
    params = {**settings.CACHES[alias], **changes}
    return import_string(params.pop("BACKEND"))(params.pop("LOCATION", ""), params)


@until_reset
def _specimen(alias: str) -> Any:
    """An instance to look at. One that cannot be built is a failing cache, and its class must do."""
    factory = import_string(settings.CACHES[alias]["BACKEND"])
    try:
        return build(alias)
    except Exception:
        if isinstance(factory, type):
            return factory
        raise


def backend_class(alias: str) -> type[Any]:
    factory = import_string(settings.CACHES[alias]["BACKEND"])
    return factory if isinstance(factory, type) else _specimen(alias).__class__


def _is_customised(owner: Any, method: str) -> bool:
    found = getattr(owner, method, None)
    return found is not None and not (getattr(found, "__module__", None) or "").startswith(_STOCK)


def key_maker(alias: str) -> tuple[Callable[[str], Any], bool]:
    """The function from a key to the backend's full key, and whether that can depend on who is asking."""
    backend, params = _specimen(alias), settings.CACHES[alias]
    method = next(
        (name for name in ("make_and_validate_key", "make_key") if _is_customised(backend, name)), None
    )
    in_client = _is_customised(getattr(backend, "_client_cls", None), "make_key")
    computed = any(
        isinstance(getattr_static(backend, name, None), property)
        for name in ("key_prefix", "version", "key_func")
    )
    if not (method or in_client or computed):
        function = getattr(backend, "key_func", None) or get_key_func(params.get("KEY_FUNCTION"))
        prefix = getattr(backend, "key_prefix", params.get("KEY_PREFIX", ""))
        version = getattr(backend, "version", params.get("VERSION", 1))
        return lambda key: function(key, prefix, version), function is not default_key_func

    def ask_backend(key: str) -> Any:
        own: Any = caches[alias]  # the caller's own instance, which may be where the tenant is kept
        if method or not in_client:
            key = getattr(own, method or "make_key")(key)
        return own.client.make_key(key) if in_client else key

    return ask_backend, True
