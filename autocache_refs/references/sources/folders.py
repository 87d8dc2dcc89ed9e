"""A folder of files as a source: which file holds each category, and why the others are skipped."""

import os
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

from autocache_refs.references.conf import options
from autocache_refs.references.errors import SourceError, Unrecognised
from autocache_refs.references.formats.csv_text import lacks_header
from autocache_refs.references.formats.decoding import read_bytes
from autocache_refs.references.horde import checkouts
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.horde.categories import KNOWN
from autocache_refs.references.kinds import AuditDomain, Records
from autocache_refs.references.sources import layout
from autocache_refs.references.sources.base import Source
from autocache_refs.references.sources.contents import CSV, SUFFIXES, Document

# Files of the other formats often lie beside these, as what they were made from or as some tool's settings.
PREFERRED = (".json", *CSV)


class _Listing:
    def __init__(self, folder: Path) -> None:
        self.files: dict[str, list[Path]] = {}
        self.skipped: dict[Path, str] = {}
        try:
            self.paths = sorted(folder.iterdir()) if folder.is_dir() else []
        except OSError as error:
            raise SourceError(f"{folder}: {error.strerror}") from error

    def prefer(self, category: str, chosen: list[Path]) -> None:
        for path in set(self.files[category]) - set(chosen):
            self.skipped[path] = f"{chosen[0].name} holds the same category"
        self.files[category] = chosen


class FolderSource(Source):
    def names(self) -> list[str]:
        return sorted(self._main.files.keys() - self._side_files.keys())

    def skipped(self) -> list[str]:
        reasons = dict(self._main.skipped)
        reasons |= {self._main.files[category][0]: why for category, why in self._side_files.items()}
        if self.domain is AuditDomain.V2:
            reasons.pop(Path(self.label, "legacy"), None)
            reasons |= self._beside.skipped
            for category in self._beside.files.keys() - self._main.files.keys():
                why = f"no file holds the current forms of {category!r}"
                reasons |= dict.fromkeys(self._beside.files[category], why)
        return [f"{path}: {why}" for path, why in sorted(reasons.items())]

    def may_be_unrelated(self, category: str) -> bool:
        return all(path.suffix.lower() not in PREFERRED for path in self._main.files.get(category, []))

    def _document(self, category: str, domain: AuditDomain) -> Document | None:
        paths = (self._main if domain is self.domain else self._beside).files.get(category, [])
        if len(paths) > 1:
            raise SourceError(f"{' and '.join(map(str, paths))} both hold {category!r}; remove one")
        return self._file(paths[0]) if paths else None

    def _file(self, path: Path) -> Document:
        return Document(read_bytes(path), str(path), path.suffix.lower(), self.code_page)

    def _records(self, path: Path, category: str) -> Records:
        return self._file(path).parse(category).records

    @cached_property
    def _main(self) -> _Listing:
        return self._list(Path(self.label), self.domain)

    @cached_property
    def _beside(self) -> _Listing:
        """The legacy forms that go with current ones."""
        return self._list(Path(self.label, "legacy"), AuditDomain.LEGACY)

    def _list(self, folder: Path, domain: AuditDomain) -> _Listing:
        listing = _Listing(folder)
        for path in listing.paths:
            readable = path.suffix.lower() in SUFFIXES
            if path.name.startswith(layout.HIDDEN):
                if readable:  # nobody expects to hear of .git
                    listing.skipped[path] = "it is hidden, or the lock of a file that is open"
            elif not os.path.isfile(path):
                listing.skipped[path] = (
                    "it is a folder" if os.path.isdir(path) else "it is not a file that can be read"
                )
            elif not readable:
                listing.skipped[path] = f"its name does not end in one of {' '.join(SUFFIXES)}"
            else:
                listing.files.setdefault(layout.category_of(path.name, domain), []).append(path)
        for category, paths in listing.files.items():
            paths = [path for path in paths if path.suffix.lower() in PREFERRED] or paths
            if [path.name for path in paths] == [horde.LEGACY_FILES[horde.TEXT], horde.TEXT_TABLE]:
                # Converting needs the table, which loses nothing. Beside current forms, db.json has edits.
                paths = paths[1:] if domain is self.domain and self._needs_table(*paths) else paths[:1]
            listing.prefer(category, paths)
        return listing

    def _needs_table(self, converted: Path, table: Path) -> bool:
        """Before it had a header, Horde's table held only names and sizes, and db.json had the rest."""
        try:
            with suppress(Unrecognised):
                document = self._file(table)
                if not lacks_header(document.text()) and document.parse(like_horde=True).records:
                    return True
            return not self._records(converted, horde.TEXT)
        except SourceError:
            return True  # what is wrong with the table is reported when it is read

    @cached_property
    def _side_files(self) -> dict[str, str]:
        """What only looks like a category in a checkout of Horde's data, and why. Naming one loads it."""
        files = {path.name for path in self._main.paths}
        if self.domain is AuditDomain.V2 or not checkouts.is_checkout(files):
            return {}
        reasons = {
            category: checkouts.why_skipped(path, category, files, partial(self._records, path, category))
            for category, (path, *_) in self._main.files.items()
            if category not in options().CONVERTERS or category in KNOWN
        }
        return {category: why for category, why in reasons.items() if why}
