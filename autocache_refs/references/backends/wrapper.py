"""A backend that passes everything on to another."""

from pathlib import Path
from typing import Any

from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.database.audit import Author
from autocache_refs.references.kinds import AuditDomain, Record
from autocache_refs.support import validators as v


class Wrapper(ModelReferenceBackend):
    """Leaves reading records to its subclasses."""

    def __init__(self, backend: ModelReferenceBackend) -> None:
        self.backend: ModelReferenceBackend = v.clean(
            "backend", backend, v.instance_of(ModelReferenceBackend, "a backend")
        )
        super().__init__(backend.mode)
        self.audit_writer = backend.audit_writer

    def list_categories(self) -> list[str]:
        return self.backend.list_categories()

    def get_category_file_path(self, category: str) -> Path | None:
        return self.backend.get_category_file_path(category)

    def mark_stale(self, category: str) -> None:
        self.backend.mark_stale(category)

    def supports_writes(self) -> bool:
        return self.backend.supports_writes()

    def _author(self, user: str | None, request_id: str | None) -> Author:
        """Refusing is left to the backend, whose message names it."""
        return Author(self.audit_writer, user, request_id)

    # Through the public methods, which are the ones that a site's own backend overrides.

    def _update(self, domain: AuditDomain, category: str, name: str, record: Record, author: Author) -> None:
        update = self.backend.update_model if domain is AuditDomain.V2 else self.backend.update_model_legacy
        update(category, name, record, logical_user_id=author.user, request_id=author.request_id)

    def _delete(self, domain: AuditDomain, category: str, name: str, author: Author) -> None:
        delete = self.backend.delete_model if domain is AuditDomain.V2 else self.backend.delete_model_legacy
        delete(category, name, logical_user_id=author.user, request_id=author.request_id)

    def health_check(self) -> bool:
        return self.backend.health_check()

    def get_statistics(self) -> dict[str, Any]:
        return self.backend.get_statistics()

    def _failures(self) -> int:
        return self.backend._failures()

    def _identity(self) -> str:
        return self.backend._identity()
