"""Which file holds which category. Every path is built here, from a checked name."""

from pathlib import Path

from autocache_refs.references.horde import rules as horde
from autocache_refs.references.kinds import AuditDomain
from autocache_refs.references.names import check_category

# Excel keeps a lock file beside an open one.
HIDDEN = (".", "~$")


def file_name(category: str, domain: AuditDomain = AuditDomain.V2) -> str:
    special = horde.LEGACY_FILES if domain is AuditDomain.LEGACY else horde.FILES
    return special.get(category) or f"{check_category(category)}.json"


def path_of(base: Path, category: str, domain: AuditDomain) -> Path:
    return (base / "legacy" if domain is AuditDomain.LEGACY else base) / file_name(category, domain)


def category_of(name: str, domain: AuditDomain = AuditDomain.V2) -> str:
    """The category that a file with this name holds."""
    special = horde.FILES.items()
    if domain is AuditDomain.LEGACY:
        special = horde.LEGACY_FILES.items()
        if name == horde.TEXT_TABLE:
            return horde.TEXT
    stem = name.rpartition(".")[0] or name
    return next((category for category, file in special if file == f"{stem}.json"), stem)


def data_files(folder: Path, *suffixes: str) -> list[Path]:
    found = (path for path in folder.iterdir() if not path.name.startswith(HIDDEN))
    return sorted(path for path in found if path.suffix.lower() in suffixes and path.is_file())
