"""Writing a category's rows to files that load back equal."""

from pathlib import Path

from autocache_refs.references.database import rows
from autocache_refs.references.database.models import Category, records_in
from autocache_refs.references.formats.writing import locked, write_records
from autocache_refs.references.kinds import AuditDomain
from autocache_refs.references.sources.layout import path_of


def export(category: Category, folder: Path) -> int:
    """Returns the number of records."""
    found = list(rows.references().filter(category=category))  # one query, so that both forms agree
    records, legacy = records_in(found, AuditDomain.V2), records_in(found, AuditDomain.LEGACY)
    legacy_path = path_of(folder, category.name, AuditDomain.LEGACY)
    with locked(folder):  # a FileSystemBackend may be serving this folder
        write_records(path_of(folder, category.name, AuditDomain.V2), records)
        if legacy or legacy_path.exists():  # an earlier export's forms would load back as current
            write_records(legacy_path, legacy)
    return len(records)
