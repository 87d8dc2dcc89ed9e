"""What a backend that was written for Horde's library expects of its base class."""

import inspect
from collections.abc import Callable
from functools import partialmethod, wraps
from typing import Any

from autocache_refs.references.database.audit import AuditPayload, AuditTrailWriter, harmless
from autocache_refs.references.horde.categories import as_member
from autocache_refs.references.kinds import AuditDomain, AuditOperation, ReplicateMode

# The methods whose first argument is a category, and that a subclass may override.
TAKE_A_CATEGORY = (
    *("fetch_category", "fetch_category_async", "get_model", "get_legacy_json", "get_legacy_json_string"),
    *("update_model", "update_model_legacy", "delete_model", "delete_model_legacy"),
    *("get_category_file_path", "needs_refresh", "mark_stale", "_mark_stale_impl", "_notify_invalidation"),
    *("has_cached_data", "is_cache_valid", "is_legacy_cache_valid", "should_fetch_data"),
    *("_fetch_with_cache", "_get_from_cache", "_store_in_cache", "_invalidate_cache"),
    *("_get_legacy_from_cache", "_store_legacy_in_cache", "_invalidate_legacy_cache"),
    *("_get_file_path_for_validation", "_get_legacy_file_path_for_validation"),
    "_additional_cache_validation",
)


def _given_members(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if args:
            args = (as_member(args[0]), *args[1:])
        elif "category" in kwargs:
            kwargs["category"] = as_member(kwargs["category"])
        return method(self, *args, **kwargs)

    async def call_async(self: Any, *args: Any, **kwargs: Any) -> Any:
        return await call(self, *args, **kwargs)

    wrapper = wraps(method)(call_async if inspect.iscoroutinefunction(method) else call)
    vars(wrapper)["given_members"] = True
    return wrapper


class HordeNames:
    """Horde's spellings of what `ModelReferenceBackend` has."""

    mode: ReplicateMode
    audit_writer: AuditTrailWriter

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """A site's methods may read `category.value`, whoever calls them, and routes have only text."""
        super().__init_subclass__(**kwargs)
        for name in TAKE_A_CATEGORY:
            method = inspect.getattr_static(cls, name, None)
            is_sites = inspect.isfunction(method) and not method.__module__.startswith("autocache_refs.")
            if method and is_sites and "given_members" not in vars(method):
                setattr(cls, name, _given_members(method))

    @property
    def replicate_mode(self) -> ReplicateMode:
        return self.mode

    @replicate_mode.setter
    def replicate_mode(self, mode: ReplicateMode) -> None:
        self.mode = ReplicateMode(mode.lower())

    _replicate_mode = replicate_mode

    @property
    def _audit_writer(self) -> AuditTrailWriter:
        return self.audit_writer

    @_audit_writer.setter
    def _audit_writer(self, writer: AuditTrailWriter | None) -> None:
        self.audit_writer = writer or AuditTrailWriter()

    def _append_audit_event(
        self,
        category: str,
        model_name: str,
        operation: AuditOperation,
        payload: AuditPayload | None = None,
        logical_user_id: str | None = None,
        request_id: str | None = None,
        *,
        domain: AuditDomain,
    ) -> None:
        """A write that names no user is not audited, and a failure to audit is only logged."""
        if logical_user_id is not None:
            with harmless(category):
                self._audit_writer.append_event(
                    domain=domain,
                    category=category,
                    model_name=model_name,
                    operation=operation,
                    logical_user_id=logical_user_id,
                    request_id=request_id,
                    payload=payload,
                )

    _append_v2_audit_event = partialmethod(_append_audit_event, domain=AuditDomain.V2)
    _append_legacy_audit_event = partialmethod(_append_audit_event, domain=AuditDomain.LEGACY)
