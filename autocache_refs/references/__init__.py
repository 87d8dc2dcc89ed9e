"""Categories: ordered sets of named JSON records that a site reads all the time and edits rarely."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from autocache_refs.references.backends.base import ModelReferenceBackend
    from autocache_refs.references.backends.caching import ReplicaBackendBase
    from autocache_refs.references.backends.database import DatabaseBackend
    from autocache_refs.references.backends.filesystem import FileSystemBackend
    from autocache_refs.references.backends.github import GitHubBackend
    from autocache_refs.references.backends.http import HTTPBackend
    from autocache_refs.references.backends.redis import RedisBackend
    from autocache_refs.references.database.audit import AuditPayload, AuditTrailWriter
    from autocache_refs.references.errors import InvalidData, ReadOnlyBackend, SourceError
    from autocache_refs.references.horde.categories import MODEL_REFERENCE_CATEGORY
    from autocache_refs.references.kinds import AuditDomain, AuditOperation, ReplicateMode
    from autocache_refs.references.manager import ModelReferenceManager

__all__ = [
    "MODEL_REFERENCE_CATEGORY",
    "AuditDomain",
    "AuditOperation",
    "AuditPayload",
    "AuditTrailWriter",
    "DatabaseBackend",
    "FileSystemBackend",
    "GitHubBackend",
    "HTTPBackend",
    "InvalidData",
    "ModelReferenceBackend",
    "ModelReferenceManager",
    "ReadOnlyBackend",
    "RedisBackend",
    "ReplicaBackendBase",
    "ReplicateMode",
    "SourceError",
]

# Every site loads this package for its models, and most never use a backend.
_MODULES = {
    "ModelReferenceBackend": "backends.base",
    "ReplicaBackendBase": "backends.caching",
    "DatabaseBackend": "backends.database",
    "FileSystemBackend": "backends.filesystem",
    "GitHubBackend": "backends.github",
    "HTTPBackend": "backends.http",
    "RedisBackend": "backends.redis",
    "AuditPayload": "database.audit",
    "AuditTrailWriter": "database.audit",
    "InvalidData": "errors",
    "ReadOnlyBackend": "errors",
    "SourceError": "errors",
    "MODEL_REFERENCE_CATEGORY": "horde.categories",
    "AuditDomain": "kinds",
    "AuditOperation": "kinds",
    "ReplicateMode": "kinds",
    "ModelReferenceManager": "manager",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
