"""AUTOCACHE["PAGES"], and the middleware's place among the others."""

from dataclasses import dataclass
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from autocache_refs.rendering.loader import DEFAULT_TIMEOUT
from autocache_refs.schema import options
from autocache_refs.support import validators as v
from autocache_refs.support.conf import config
from autocache_refs.support.resets import until_reset

MIDDLEWARE = "autocache_refs.middleware.PageCacheMiddleware"
# These may come first, because nothing that they do to a request changes what a view makes of it.
HARMLESS = (
    "django.middleware.security.SecurityMiddleware",
    "django.middleware.gzip.GZipMiddleware",
    "django.middleware.http.ConditionalGetMiddleware",
    "debug_toolbar.middleware.DebugToolbarMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
)


@dataclass(frozen=True)
class PageOptions:
    include: tuple[str, ...] = ("/",)
    exclude: tuple[str, ...] = ()
    timeout: float | None = DEFAULT_TIMEOUT
    backend: str | None = None
    mode: str | None = None
    max_size: int = 1024 * 1024
    behind: tuple[str, ...] = ()  # more middleware that may come first

    def covers(self, path: str) -> bool:
        """The longest prefix decides."""
        if not path.startswith(self.exclude):
            return path.startswith(self.include)
        included, excluded = (
            max((len(prefix) for prefix in prefixes if path.startswith(prefix)), default=0)
            for prefixes in (self.include, self.exclude)
        )
        return included > excluded


def _prefixes(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not all(
        isinstance(each, str) and each[:1] == "/" for each in value
    ):
        raise v.Expected("a list of the beginnings of paths, such as ['/blog/']")
    return tuple(value)


_VALIDATORS: dict[str, v.Validator] = {
    "include": _prefixes,
    "exclude": _prefixes,
    **{name: options.VALIDATORS[name] for name in ("timeout", "backend", "mode")},
    "max_size": v.count,
    "behind": v.strings,
}


@until_reset
def page_options() -> PageOptions:
    given = config().PAGES
    chosen = given if isinstance(given, dict) else {"include": given}
    for name in chosen.keys() - _VALIDATORS.keys():
        raise ImproperlyConfigured(
            f"AUTOCACHE['PAGES'] has no option {name!r}. The options are: {', '.join(_VALIDATORS)}."
        )
    return PageOptions(
        **{
            name: v.clean(f"AUTOCACHE['PAGES'][{name!r}]", each, _VALIDATORS[name])
            for name, each in chosen.items()
        }
    )


def _is_page_cache(path: str) -> bool:
    try:
        bases = getattr(import_string(path), "__mro__", ())
    except ImportError:
        return False
    return any(f"{base.__module__}.{base.__name__}" == MIDDLEWARE for base in bases)


def misplaced_behind() -> list[str]:
    """The middleware that runs before the page cache, and may decide what a page shows."""
    listed, harmless = list(settings.MIDDLEWARE or ()), (*HARMLESS, *page_options().behind)
    place = next((at for at, path in enumerate(listed) if _is_page_cache(path)), 0)
    return [path for path in listed[:place] if path not in harmless]
