"""A digest of the site's code, templates and settings: the same in each process of one deploy."""

import os
import site
import sys
import sysconfig
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.signals import setting_changed
from django.utils.autoreload import file_changed

from autocache_refs.internals.objects import evaluated
from autocache_refs.support.conf import config
from autocache_refs.support.keys import digest

_IMPORTED_AT = time.time()
# These differ between the machines of one deploy, and do not choose output.
_OPERATIONAL = frozenset({"AUTOCACHE", "CACHES", "DATABASES", "LOGGING", "SETTINGS_MODULE"})
_SKIPPED = frozenset({"__pycache__", "node_modules", "static"})


@cache
def release() -> str:
    holder = evaluated(settings)  # which does not warn of those that are deprecated
    chosen = {name: _plain(getattr(holder, name, None)) for name in dir(holder) if _matters(name)}
    # Of this package's own settings, only these have a bearing on what is shown.
    chosen["AUTOCACHE"] = _plain([config().REFERENCES, config().VARY])
    engines: Any = settings.TEMPLATES
    templates = [Path(each) for engine in engines for each in _template_folders(engine)]
    others = (*templates, *map(Path, settings.LOCALE_PATHS), *_manifest())
    files = [*map(_code, _code_roots()), *(_contents(each, _everything(each)) for each in others)]
    return digest(repr((sorted(chosen.items()), _distributions(), files)), 8)


def _template_folders(engine: Any) -> Iterator[Any]:
    yield from engine.get("DIRS", ())
    waiting = list(engine.get("OPTIONS", {}).get("loaders", ()))
    while waiting:
        loader = waiting.pop()
        if isinstance(loader, list | tuple) and len(loader) > 1 and isinstance(loader[1], list | tuple):
            if loader[0] == "django.template.loaders.filesystem.Loader":
                yield from loader[1]
            else:
                waiting += loader[1]


def _matters(name: str) -> bool:
    return name.isupper() and name not in _OPERATIONAL


def _plain(value: Any) -> Any:
    kind = type(value)
    if issubclass(kind, dict):
        return sorted((repr(_plain(key)), repr(_plain(each))) for key, each in value.items())
    if issubclass(kind, list | tuple):
        return list(map(_plain, value))
    if issubclass(kind, set | frozenset):
        return sorted(repr(_plain(each)) for each in value)
    if issubclass(kind, str | bytes | int | float | PurePath) or kind.__module__ in (
        "datetime",
        "decimal",
        "re",
    ):
        return repr(value)
    if issubclass(kind, type | FunctionType):
        return f"{value.__module__}.{value.__qualname__}"
    return kind.__qualname__  # its repr may hold an address


@cache
def _libraries() -> tuple[str, ...]:
    found = {*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")}
    found |= {each for each in sys.path if each.endswith(("site-packages", "dist-packages"))}
    return tuple(sorted(os.path.join(os.path.realpath(each), "") for each in found))


@cache
def _distributions() -> str:
    """Each installed package lists the hashes of its files, so a rebuild under one version shows too."""
    records = (path for folder in _libraries() for path in Path(folder).glob("*.dist-info/RECORD"))
    return digest(repr(sorted((path.parent.name, checksum_of(path)) for path in records)))


def checksum_of(path: Path | str) -> int:
    try:
        return zlib.crc32(Path(path).read_bytes())
    except OSError:
        return 0


def _manifest() -> list[Path]:
    return [Path(settings.STATIC_ROOT, "staticfiles.json")] if settings.STATIC_ROOT else []


def _code_roots() -> list[Path]:
    """The folders from which the site's own packages are imported."""
    names = [getattr(settings, name, None) for name in ("SETTINGS_MODULE", "ROOT_URLCONF")]
    names += [os.environ.get("DJANGO_SETTINGS_MODULE"), *(app.name for app in apps.get_app_configs())]
    roots = set()
    for top in {name.partition(".")[0] for name in names if isinstance(name, str)}:
        module = sys.modules.get(top)
        places = getattr(module, "__path__", None) or filter(None, [getattr(module, "__file__", None)])
        roots |= {Path(place).resolve().parent for place in places}
    return sorted(root for root in roots if not os.path.join(root, "").startswith(_libraries()))


def _sources(root: Path) -> Iterator[Path]:
    """Modules, and the templates and translations of packages. Uploads and the like are not walked."""
    apart = [Path(app.path).resolve() for app in apps.get_app_configs()]
    for folder, children, names in os.walk(root):
        here = Path(folder)
        if here.name in ("templates", "jinja2", "locale"):
            children.clear()
            yield from _everything(here)
        elif here == root or "__init__.py" in names or _leads_to_app(here, apart):
            children[:] = sorted(each for each in children if each.isidentifier() and each not in _SKIPPED)
            yield from (here / name for name in sorted(names) if name.endswith(".py"))
        else:
            children.clear()
            yield from (here / name for name in sorted(names) if name.endswith(".py"))


def _leads_to_app(folder: Path, app_paths: list[Path]) -> bool:
    return any(path.is_relative_to(folder) for path in app_paths)


def _everything(path: Path) -> Iterable[Path]:
    found = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
    return [path] if path.is_file() else sorted(found)


@cache
def _code(root: Path) -> str:
    return _contents(root, _sources(root))


def _contents(top: Path, paths: Iterable[Path]) -> str:
    found: list[Any] = []
    for path in paths:
        with suppress(OSError):
            found.append((str(path.relative_to(top)), checksum_of(path)))
            if _IMPORTED_AT < path.stat().st_ctime <= time.time():
                # This process may be running what the file held before, so it shares with no other.
                found.append(_IMPORTED_AT)
    return digest(repr(found))


def _on_setting_changed(**kwargs: Any) -> None:
    release.cache_clear()


def _on_file_changed(**kwargs: Any) -> None:
    """`runserver` reloads templates and translations without restarting."""
    _code.cache_clear()
    release.cache_clear()


setting_changed.connect(_on_setting_changed)
file_changed.connect(_on_file_changed)
