"""Where a refresh reads from: a file, a folder or a primary."""

from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from urllib.parse import unquote, urlsplit

from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.conf import SETTING, options, text_encoding
from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats.decoding import read_bytes
from autocache_refs.references.kinds import AuditDomain, Format, Records
from autocache_refs.references.sources import layout
from autocache_refs.references.sources.base import Source
from autocache_refs.references.sources.contents import NO_FORMS, SUFFIXES, Document
from autocache_refs.references.sources.downloads import Downloader, base_url, full_url, is_url
from autocache_refs.references.sources.folders import FolderSource
from autocache_refs.references.sources.primary import Primary
from autocache_refs.support import validators as v
from autocache_refs.support.redaction import redacted, shown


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
        self.load, self.suffix = load, PurePath(name).suffix.lower()
        self.category = category or layout.category_of(name, self.domain)

    def names(self) -> list[str]:
        return [self.category]

    def _document(self, category: str, domain: AuditDomain) -> Document | None:
        if (category, domain) != (self.category, self.domain):
            return None
        return Document(self.load(), self.label, self.suffix, self.code_page)


class PrimarySource(Source):
    def __init__(self, primary: Primary, format: Format) -> None:
        super().__init__(shown(primary.url), format, None)
        self.primary = primary

    def names(self) -> list[str]:
        return self.primary.names(self.domain)

    def _document(self, category: str, domain: AuditDomain) -> Document | None:
        status, document, _ = self.primary.fetch(category, domain)
        return document if status == 200 else None

    def _legacy(self, category: str) -> Records | None:
        status, document, _ = self.primary.fetch(category, AuditDomain.LEGACY)
        # Unlike a missing file, a 404 says that the category has no legacy forms.
        return document.parse().records if status == 200 else NO_FORMS if status == 404 else None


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
