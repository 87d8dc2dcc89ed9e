"""A replica of the legacy files in GitHub repositories."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from autocache_refs import validators as v
from autocache_refs.logs import warn
from autocache_refs.references import downloads, horde
from autocache_refs.references.backends.caching import ReplicaBackendBase
from autocache_refs.references.conf import location
from autocache_refs.references.contents import Contents, Document
from autocache_refs.references.errors import SourceError
from autocache_refs.references.files import layout
from autocache_refs.references.files.decoding import read_bytes
from autocache_refs.references.files.writing import replace, write_records
from autocache_refs.references.kinds import AuditDomain, Records, ReplicateMode
from autocache_refs.references.names import category_fault


def _categories(value: Sequence[str]) -> tuple[str, ...]:
    if any(map(category_fault, names := v.strings(value))):
        raise v.Expected("a list of valid category names")
    return names


class GitHubBackend(ReplicaBackendBase):
    """Keeps each download and its conversion under `base_path`, and reads those while GitHub fails."""

    _thread_sensitive = False

    def __init__(
        self,
        base_path: str | os.PathLike[str],
        mode: ReplicateMode | str = ReplicateMode.REPLICA,
        *,
        owner: str = "Haidra-Org",
        repository: str = "AI-Horde-image-model-reference",
        text_repository: str = "AI-Horde-text-model-reference",
        branch: str = "main",
        base_url: str = "https://raw.githubusercontent.com",
        categories: Sequence[str] = horde.CATEGORIES,
        cache_ttl_seconds: float | None = 3600,
        timeout: float = 10,
        retries: int = 2,
        backoff: float = 0.5,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(
            v.clean("mode", mode, v.one_of(ReplicateMode.REPLICA)), cache_ttl_seconds=cache_ttl_seconds
        )
        self.base_path = Path(v.clean("base_path", base_path, location)).absolute()
        root = v.clean("base_url", base_url, downloads.base_url)
        self._folder, self._text_folder = (
            root + quote(f"/{owner}/{name}/refs/heads/{branch}") for name in (repository, text_repository)
        )
        self._categories: tuple[str, ...] = v.clean("categories", categories, _categories)
        self._downloader = downloads.Downloader(timeout, retries, backoff, headers)
        self._etags: dict[str, str | None] = {}

    def list_categories(self) -> list[str]:
        return list(self._categories)

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        def load() -> Records | None:
            return found.records if (found := self._load(category)) else None

        return self._fetch_with_cache(category, load, force_refresh=force_refresh)

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        def load() -> Records | None:
            return found.legacy if (found := self._load(category)) else None

        return self._fetch_legacy_with_cache(category, load, force_refresh=redownload)

    def get_category_file_path(self, category: str) -> Path | None:
        if category not in self._categories:
            return None
        path = layout.path_of(self.base_path, category, AuditDomain.V2)
        return path if path.is_file() else None

    def _places(self, category: str) -> tuple[str, Path]:
        """The URL of a category's legacy file, and where it is kept."""
        is_text = category == horde.TEXT
        name = horde.TEXT_TABLE if is_text else layout.file_name(category)
        return (
            f"{self._text_folder if is_text else self._folder}/{quote(name)}",
            self.base_path / "legacy" / name,
        )

    def _load(self, category: str) -> Contents | None:
        if category not in self._categories:
            return None
        url, path = self._places(category)
        is_table, on_disk = category == horde.TEXT, path.is_file()
        try:
            # With a copy on disk, a 404 is more likely a renamed branch than a category that is gone.
            etag, absent = (self._etags.get(category), ()) if on_disk else (None, (404,))
            answer = self._downloader.get(url, etag, absent)
            if answer.status == 404:
                return None
            if answer.status == 200:
                # Converted first, so that a bad download never replaces a good one.
                contents = Document(answer.body, downloads.shown(url), is_table).convert(category)
                self._keep(category, answer, contents)
                return contents
        except SourceError as error:
            if not on_disk:
                raise
            warn("The category %r is read from an earlier download: %s", category, error)
        return Document(read_bytes(path), str(path), is_table).convert(category)

    def _keep(self, category: str, answer: downloads.Answer, contents: Contents) -> None:
        try:
            with self._lock:  # the ETag must be that of the file which is written last
                self._etags.pop(category, None)
                replace(self._places(category)[1], answer.body)
                write_records(layout.path_of(self.base_path, category, AuditDomain.V2), contents.records)
                self._etags[category] = answer.etag
        except OSError as error:
            warn("The category %r could not be kept on disk: %s", category, error)

    def _probe(self) -> None:
        for category in self._categories[:1]:
            self._downloader.get(self._places(category)[0], self._etags.get(category))

    def _identity(self) -> str:
        return f"{super()._identity()} {self._folder} {self._text_folder}"
