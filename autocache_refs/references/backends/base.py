"""The interface of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

from asgiref.sync import sync_to_async

from autocache_refs.references.database.audit import AuditTrailWriter, Author
from autocache_refs.references.errors import ReadOnlyBackend, SourceError
from autocache_refs.references.horde.categories import KNOWN, as_member
from autocache_refs.references.horde.subclasses import HordeNames
from autocache_refs.references.kinds import AuditDomain, Record, Records, ReplicateMode
from autocache_refs.references.records import Snapshot, dumps
from autocache_refs.support import validators as v
from autocache_refs.support.logs import logger, warn


class ModelReferenceBackend(HordeNames, ABC):
    """A subclass needs `fetch_category` and `list_categories`. Every result is the caller's own copy."""

    # Whether async calls must run in the thread that has the caller's database connection.
    _thread_sensitive = True

    def __init__(self, mode: ReplicateMode | str = ReplicateMode.REPLICA) -> None:
        self.mode: ReplicateMode = v.clean("mode", mode, v.one_of(*ReplicateMode))
        self.audit_writer = vars(self).get("audit_writer") or AuditTrailWriter()  # a subclass may be first
        self._callbacks: list[Callable[[str], object]] = []

    # Reading.

    @abstractmethod
    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        """`{name: record}`, or None if there is no such category."""

    def list_categories(self) -> list[str]:
        """Raises SourceError if the names cannot be found out."""
        if type(self).fetch_all_categories is ModelReferenceBackend.fetch_all_categories:
            raise NotImplementedError(f"{type(self).__name__} needs a list_categories() method.")
        failures = self._failures()
        found = self.fetch_all_categories()
        # A backend written for Horde's library reports each of Horde's categories, with None if it lacks it.
        lacking = KNOWN if self._failures() == failures else ()
        return [name for name, records in found.items() if records is not None or name not in lacking]

    def fetch_all_categories(self, *, force_refresh: bool = False) -> dict[str, Records | None]:
        return {name: self.fetch_category(name, force_refresh=force_refresh) for name in self._names()}

    async def fetch_category_async(self, category: str, *, force_refresh: bool = False) -> Records | None:
        fetch = sync_to_async(self.fetch_category, thread_sensitive=self._thread_sensitive)
        return await fetch(category, force_refresh=force_refresh)

    async def fetch_all_categories_async(self, *, force_refresh: bool = False) -> dict[str, Records | None]:
        fetch = sync_to_async(self.fetch_all_categories, thread_sensitive=self._thread_sensitive)
        return await fetch(force_refresh=force_refresh)

    def get_model(self, category: str, name: str) -> Record | None:
        return (self.fetch_category(category) or {}).get(name)

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        """The legacy forms, or None if the category has none."""
        return None

    def get_legacy_json_string(self, category: str, redownload: bool = False) -> str | None:
        legacy = self.get_legacy_json(category, redownload)
        return None if legacy is None else dumps(legacy)

    def get_category_file_path(self, category: str) -> Path | None:
        return None

    def get_all_category_file_paths(self) -> dict[str, Path | None]:
        return {name: self.get_category_file_path(name) for name in self._names()}

    def _names(self) -> list[str]:
        try:
            return [as_member(name) for name in self.list_categories()]
        except SourceError as error:
            warn("%s could not list its categories: %s", type(self).__name__, error)
            return []

    def _served(self, category: str, domain: AuditDomain) -> Snapshot | None:
        """What the read routes send."""
        found = self.fetch_category(category) if domain is AuditDomain.V2 else self.get_legacy_json(category)
        return None if found is None else Snapshot.of(found)

    def _failures(self) -> int:
        """Rises when a read fails, which tells a None for "unreadable" from one for "absent"."""
        return 0

    def _identity(self) -> str:
        """Equal in two processes when their backends hold the same data."""
        return f"{type(self).__module__}.{type(self).__qualname__}"

    # Staleness.

    def needs_refresh(self, category: str) -> bool:
        """Whether a copy of the category is held, and is out of date."""
        return False

    def mark_stale(self, category: str) -> None:
        """Make the next read go to the source, and call the invalidation callbacks."""
        self._mark_stale_impl(category)
        self._notify_invalidation(category)

    def _mark_stale_impl(self, category: str) -> None:
        """Hook: invalidate what the backend holds of the category."""

    def register_invalidation_callback(self, fn: Callable[[str], object]) -> None:
        """`fn(category)` is called after `mark_stale`, and after a write."""
        self._callbacks.append(fn)

    def _notify_invalidation(self, category: str) -> None:
        for callback in list(self._callbacks):
            try:
                callback(as_member(category))
            except Exception:
                logger.exception("An invalidation callback failed for the category %r.", category)

    # Writing.

    def supports_writes(self) -> bool:
        return False

    def update_model(
        self,
        category: str,
        model_name: str,
        record_dict: Record,
        *,
        logical_user_id: str | None = None,
        request_id: str | None = None,
    ) -> None:
        """Create a record or replace the whole of it. A new category is created too."""
        author = self._author(logical_user_id, request_id)
        self._update(AuditDomain.V2, category, model_name, record_dict, author)

    def update_model_legacy(
        self,
        category: str,
        model_name: str,
        record_dict: Record,
        *,
        logical_user_id: str | None = None,
        request_id: str | None = None,
    ) -> None:
        author = self._author(logical_user_id, request_id)
        self._update(AuditDomain.LEGACY, category, model_name, record_dict, author)

    def delete_model(
        self,
        category: str,
        model_name: str,
        *,
        logical_user_id: str | None = None,
        request_id: str | None = None,
    ) -> None:
        """Raises KeyError for an unknown name. The record's legacy form stays."""
        self._delete(AuditDomain.V2, category, model_name, self._author(logical_user_id, request_id))

    def delete_model_legacy(
        self,
        category: str,
        model_name: str,
        *,
        logical_user_id: str | None = None,
        request_id: str | None = None,
    ) -> None:
        self._delete(AuditDomain.LEGACY, category, model_name, self._author(logical_user_id, request_id))

    def _author(self, user: str | None, request_id: str | None) -> Author:
        if not self.supports_writes():
            raise self._refusal()
        return Author(self.audit_writer, user, request_id)

    def _update(self, domain: AuditDomain, category: str, name: str, record: Record, author: Author) -> None:
        raise self._refusal()

    def _delete(self, domain: AuditDomain, category: str, name: str, author: Author) -> None:
        raise self._refusal()

    def _refusal(self) -> ReadOnlyBackend:
        if self.mode is ReplicateMode.REPLICA:
            return ReadOnlyBackend(f"This {type(self).__name__} is a replica. Write to its primary.")
        return ReadOnlyBackend(f"{type(self).__name__} does not support this write.")

    # Operating.

    def health_check(self) -> bool:
        """Whether the source can be reached now."""
        try:
            self._probe()
        except Exception as error:
            warn("%s failed its health check: %s", type(self).__name__, error)
            return False
        return True

    def _probe(self) -> None:
        self.list_categories()

    def get_statistics(self) -> dict[str, Any]:
        return {"backend": type(self).__name__, "mode": self.mode.value}

    def warm_cache(self) -> None:
        for name in self._names():
            self.fetch_category(name)
            self.get_legacy_json(name)
