"""Categories as files in a folder."""

import os
from pathlib import Path

from autocache_refs.references.backends.caching import ReplicaBackendBase
from autocache_refs.references.conf import location
from autocache_refs.references.database.audit import AuditTrailWriter, Author, Change
from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats.decoding import read_bytes
from autocache_refs.references.formats.writing import locked, write_records
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.kinds import AuditDomain, Record, Records, ReplicateMode
from autocache_refs.references.names import category_fault, check_category, check_name
from autocache_refs.references.records import encode
from autocache_refs.references.sources import layout
from autocache_refs.references.sources.contents import Document
from autocache_refs.support import validators as v

V2, LEGACY = AuditDomain.V2, AuditDomain.LEGACY


class FileSystemBackend(ReplicaBackendBase):
    """Reads `<base_path>/<file>` and `<base_path>/legacy/<file>`, and again whenever they change."""

    _thread_sensitive = False

    def __init__(
        self,
        base_path: str | os.PathLike[str],
        mode: ReplicateMode | str = ReplicateMode.PRIMARY,
        *,
        cache_ttl_seconds: float | None = None,
        replicate_mode: ReplicateMode | str | None = None,
        audit_writer: AuditTrailWriter | None = None,
    ) -> None:
        super().__init__(mode, cache_ttl_seconds=cache_ttl_seconds, replicate_mode=replicate_mode)
        self.audit_writer = audit_writer or self.audit_writer
        self.base_path = Path(v.clean("base_path", base_path, location)).absolute()

    def list_categories(self) -> list[str]:
        try:
            files = layout.data_files(self.base_path, ".json")
        except FileNotFoundError:
            return []
        except OSError as error:
            raise SourceError(f"{self.base_path}: {error.strerror}") from error
        return sorted({name for file in files if self._existing(name := layout.category_of(file.name), V2)})

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        return self._fetch_with_cache(category, lambda: self._read(category, V2), force_refresh=force_refresh)

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        return self._fetch_legacy_with_cache(
            category, lambda: self._read(category, LEGACY), force_refresh=redownload
        )

    def get_category_file_path(self, category: str) -> Path | None:
        return self._existing(category, V2)

    def _get_file_path_for_validation(self, category: str) -> Path | None:
        return self._existing(category, V2)

    def _get_legacy_file_path_for_validation(self, category: str) -> Path | None:
        return self._existing(category, LEGACY)

    def _existing(self, category: str, domain: AuditDomain) -> Path | None:
        if category_fault(category):
            return None
        paths = [layout.path_of(self.base_path, category, domain)]
        if (category, domain) == (horde.TEXT, LEGACY):
            paths.append(paths[0].with_name(horde.TEXT_TABLE))
        return next(filter(os.path.isfile, paths), None)

    def _read(self, category: str, domain: AuditDomain) -> Records | None:
        if (path := self._existing(category, domain)) is None:
            return None
        document = Document(read_bytes(path), str(path), path.suffix)
        return document.convert(category).legacy if document.is_table else document.parse().records

    def supports_writes(self) -> bool:
        return self.mode is ReplicateMode.PRIMARY

    def _update(self, domain: AuditDomain, category: str, name: str, record: Record, author: Author) -> None:
        encode(record)
        self._rewrite(domain, check_category(category), check_name(name), record, author)

    def _delete(self, domain: AuditDomain, category: str, name: str, author: Author) -> None:
        self._rewrite(domain, category, name, None, author)

    def _rewrite(
        self, domain: AuditDomain, category: str, name: str, after: Record | None, author: Author
    ) -> None:
        with locked(self.base_path):
            # From the file and not the cache. One that cannot be read raises, and so is not overwritten.
            records = self._read(category, domain) or {}
            before = records.get(name)
            if after is None:
                del records[name]
            else:
                records[name] = after
            write_records(layout.path_of(self.base_path, category, domain), records)
            if not self._existing(category, V2):  # this file is what makes a category exist
                write_records(layout.path_of(self.base_path, category, V2), {})
        self.mark_stale(category)
        author.audit(category, [Change(domain, name, before, after)])

    def _probe(self) -> None:
        layout.data_files(self.base_path)

    def _identity(self) -> str:
        return f"{super()._identity()} {self.base_path}"
