"""Where a refresh reads from: a file, a folder or a primary."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import unquote, urlsplit

from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.conf import SETTING, options, text_encoding
from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats.decoding import read_bytes
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.kinds import AuditDomain, Format
from autocache_refs.references.sources import layout
from autocache_refs.references.sources.contents import Contents, Document
from autocache_refs.references.sources.downloads import Downloader, base_url, full_url, is_url
from autocache_refs.references.sources.primary import Primary
from autocache_refs.support import validators as v
from autocache_refs.support.redaction import redacted, shown

TABLES = (".csv", ".tsv")
SUFFIXES = (".json", *TABLES)


class Source(ABC):
    def __init__(self, label: str, format: Format, code_page: str | None) -> None:
        self.label, self.code_page = label, code_page
        self.domain = AuditDomain.LEGACY if format is Format.HORDE_LEGACY else AuditDomain.V2

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def _document(self, category: str, domain: AuditDomain) -> Document | None: ...

    def read(self, category: str) -> Contents:
        document = self._document(category, self.domain)
        if document is None:
            raise SourceError(f"{self.label} has no category {category!r}")
        if self.domain is AuditDomain.LEGACY:
            return document.convert(category)
        records = document.parse().records
        legacy = self._document(category, AuditDomain.LEGACY)
        if legacy is None:
            return Contents(records)
        is_horde_table = legacy.is_table and category == horde.TEXT
        return Contents(
            records, legacy.convert(category).legacy if is_horde_table else legacy.parse().records
        )

    def _file(self, data: bytes, origin: str) -> Document:
        return Document(data, origin, origin.lower().endswith(TABLES), self.code_page)


class FileSource(Source):
    """One category, named by the caller or else by the file."""

    def __init__(
        self,
        label: str,
        format: Format,
        code_page: str | None,
        load: Callable[[], bytes],
        name: str,
        category: str | None,
    ) -> None:
        super().__init__(label, format, code_page)
        self.load, self.category = load, category or layout.category_of(name, self.domain)

    def names(self) -> list[str]:
        return [self.category]

    def _document(self, category: str, domain: AuditDomain) -> Document | None:
        return (
            self._file(self.load(), self.label)
            if (category, domain) == (self.category, self.domain)
            else None
        )


class FolderSource(Source):
    def names(self) -> list[str]:
        return sorted(self._files(self.domain))

    def _files(self, domain: AuditDomain) -> dict[str, list[Path]]:
        folder = Path(self.label) if domain is self.domain else Path(self.label, "legacy")
        found: dict[str, list[Path]] = {}
        try:
            for path in layout.data_files(folder, *SUFFIXES) if folder.is_dir() else ():
                found.setdefault(layout.category_of(path.name, domain), []).append(path)
        except OSError as error:
            raise SourceError(f"{folder}: {error.strerror}") from error
        return found

    def _document(self, category: str, domain: AuditDomain) -> Document | None:
        paths = self._files(domain).get(category, [])
        if [path.name for path in paths] == [horde.LEGACY_FILES[horde.TEXT], horde.TEXT_TABLE]:
            # Converting needs the table, which loses nothing. Beside current records, edits are in db.json.
            paths = paths[1:] if domain is self.domain else paths[:1]
        if len(paths) > 1:
            raise SourceError(f"{' and '.join(map(str, paths))} both hold {category!r}; remove one")
        return self._file(read_bytes(paths[0]), str(paths[0])) if paths else None


class PrimarySource(Source):
    def __init__(self, primary: Primary, format: Format) -> None:
        super().__init__(shown(primary.url), format, None)
        self.primary = primary

    def names(self) -> list[str]:
        return self.primary.names(self.domain)

    def _document(self, category: str, domain: AuditDomain) -> Document | None:
        status, document, _ = self.primary.fetch(category, domain)
        if status == 200:
            return document
        # Unlike a missing file, this says that the category has no legacy forms.
        return document._replace(data=b"{}") if status == 404 and domain is not self.domain else None


@sensitive_variables()
def open_source(
    location: str | None = None,
    format: str | None = None,
    *,
    categories: Sequence[str] = (),
    encoding: str | None = None,
    force: bool = False,
) -> Source:
    """The source at `location`, or the one in settings."""
    settings = options()
    configured = location is None or location == settings.SOURCE
    location = settings.SOURCE if configured else location
    if not location:
        raise SourceError(f"There is no source to read. Name one with --source, or set {SETTING}['SOURCE'].")
    chosen = Format(format or (settings.FORMAT if configured else Format.V2))
    encoding = v.clean("--encoding", encoding, v.optional(text_encoding))
    # A file in settings is one category's for good. Loading it into whichever is asked for would mix them.
    category = categories[0] if len(categories) == 1 and not configured else None
    if not is_url(location):
        path = Path(location).expanduser()
        if path.is_dir():
            return FolderSource(str(path), chosen, encoding)
        if not path.is_file():
            raise SourceError(f"{redacted(location)}: there is no such file or folder")
        return FileSource(str(path), chosen, encoding, lambda: read_bytes(path), path.name, category)
    # The headers may hold a token, which is only for the source they were set for.
    headers = settings.SOURCE_HEADERS if configured else {}
    downloader = Downloader(headers=headers | ({"Cache-Control": "no-cache"} if force else {}))
    url = v.clean("The source", location, full_url)
    name = unquote(urlsplit(url).path.rpartition("/")[2])
    if name.lower().endswith(SUFFIXES):
        return FileSource(shown(url), chosen, encoding, lambda: downloader.get(url).body, name, category)
    return PrimarySource(Primary(v.clean("The source", url, base_url), downloader), chosen)
