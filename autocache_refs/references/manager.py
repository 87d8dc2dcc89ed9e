"""The backend that the settings describe."""

import inspect
from collections.abc import Callable
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.backends.database import DatabaseBackend
from autocache_refs.references.backends.filesystem import FileSystemBackend
from autocache_refs.references.backends.github import GitHubBackend
from autocache_refs.references.backends.http import HTTPBackend
from autocache_refs.references.backends.redis import RedisBackend
from autocache_refs.references.backends.wrapper import Wrapper
from autocache_refs.references.conf import SETTING, clean_option, importable, options
from autocache_refs.references.database.audit import AuditTrailWriter
from autocache_refs.references.kinds import AuditDomain, Record, Records, ReplicateMode
from autocache_refs.references.records import Snapshot
from autocache_refs.support import validators as v
from autocache_refs.support.conf import config
from autocache_refs.support.resets import until_reset

BACKENDS = {
    "database": DatabaseBackend,
    "filesystem": FileSystemBackend,
    "http": HTTPBackend,
    "github": GitHubBackend,
    "redis": RedisBackend,
}


def _backend_class(value: Any) -> type[ModelReferenceBackend]:
    description = f"{', '.join(map(repr, BACKENDS))}, or a ModelReferenceBackend subclass or its dotted path"
    found = importable(description)(BACKENDS.get(value, value) if isinstance(value, str) else value)
    if not (isinstance(found, type) and issubclass(found, ModelReferenceBackend)):
        raise v.Expected(description)
    return found


@sensitive_variables()
def _build(where: str, spec: dict[str, Any], mode: ReplicateMode | None) -> ModelReferenceBackend:
    """An option that is a dict with a "BACKEND" key describes another backend."""
    kind = v.clean(f"{where}['BACKEND']", spec["BACKEND"], _backend_class)
    where = f"{where}['OPTIONS']"
    given = spec.get("OPTIONS", {})
    arguments = dict(v.clean(where, given, v.dict_of(object, "a dict of arguments"), secret=True))
    wraps = issubclass(kind, Wrapper)
    for name, value in arguments.items():
        if isinstance(value, dict) and "BACKEND" in value:
            arguments[name] = _build(f"{where}[{name!r}]", value, mode if wraps else None)
    if mode is not None and not wraps:
        takes = inspect.signature(kind).parameters
        arguments.pop("replicate_mode", None)
        arguments["replicate_mode" if "replicate_mode" in takes and "mode" not in takes else "mode"] = mode
    try:
        backend: ModelReferenceBackend = kind(**arguments)
    except (TypeError, ImproperlyConfigured) as error:
        raise ImproperlyConfigured(f"{where}, for {kind.__name__}: {error}") from error
    return backend


def _from_settings() -> ModelReferenceBackend:
    settings = options()
    return _build(SETTING, {"BACKEND": settings.BACKEND, "OPTIONS": settings.OPTIONS}, settings.MODE)


_shared = until_reset(_from_settings)


class ModelReferenceManager(Wrapper):
    """The configured backend, with the same interface. Managers made without arguments share one."""

    def __init__(
        self, backend: ModelReferenceBackend | None = None, *, audit_writer: AuditTrailWriter | None = None
    ) -> None:
        super().__init__(backend or (_shared() if audit_writer is None else _from_settings()))
        layer: ModelReferenceBackend | None = self
        while audit_writer is not None and layer is not None:
            layer.audit_writer = audit_writer
            layer = layer.backend if isinstance(layer, Wrapper) else None

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        return self.backend.fetch_category(category, force_refresh=force_refresh)

    def fetch_all_categories(self, *, force_refresh: bool = False) -> dict[str, Records | None]:
        return self.backend.fetch_all_categories(force_refresh=force_refresh)

    async def fetch_category_async(self, category: str, *, force_refresh: bool = False) -> Records | None:
        return await self.backend.fetch_category_async(category, force_refresh=force_refresh)

    async def fetch_all_categories_async(self, *, force_refresh: bool = False) -> dict[str, Records | None]:
        return await self.backend.fetch_all_categories_async(force_refresh=force_refresh)

    def get_model(self, category: str, name: str) -> Record | None:
        return self.backend.get_model(category, name)

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        return self.backend.get_legacy_json(category, redownload)

    def get_legacy_json_string(self, category: str, redownload: bool = False) -> str | None:
        return self.backend.get_legacy_json_string(category, redownload)

    def _served(self, category: str, domain: AuditDomain) -> Snapshot | None:
        return self.backend._served(category, domain)

    def needs_refresh(self, category: str) -> bool:
        return self.backend.needs_refresh(category)

    def register_invalidation_callback(self, fn: Callable[[str], object]) -> None:
        self.backend.register_invalidation_callback(fn)

    def warm_cache(self) -> None:
        self.backend.warm_cache()


def settings_errors() -> list[str]:
    """One message for each mistake. Touches no database, cache, file or server."""
    errors = []
    for name, value in config().REFERENCES.items():
        try:
            clean_option(name, value)
        except ImproperlyConfigured as error:
            errors.append(str(error))
    if not errors:
        try:
            ModelReferenceManager()
        except ImproperlyConfigured as error:
            errors.append(str(error))
    return errors
