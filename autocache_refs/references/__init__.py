"""Categories: ordered sets of named JSON records that a site reads all the time and edits rarely."""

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
