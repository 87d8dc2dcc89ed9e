"""A replica of the legacy files in GitHub repositories."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from autocache_refs.references.backends.caching import ReplicaBackendBase
from autocache_refs.references.backends.mirror import Mirror
from autocache_refs.references.backends.shelf import Shelf
from autocache_refs.references.conf import location
from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats.decoding import read_bytes
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.kinds import AuditDomain, Records, ReplicateMode
from autocache_refs.references.names import category_fault
from autocache_refs.references.sources import downloads, layout
from autocache_refs.references.sources.contents import Contents, Document
from autocache_refs.support import validators as v
from autocache_refs.support.logs import warn


def _categories(value: Sequence[str]) -> tuple[str, ...]:
    if any(map(category_fault, names := v.strings(value))):
        raise v.Expected("a list of valid category names")
    return names


class GitHubBackend(ReplicaBackendBase):
    """Keeps each download and its conversion under `base_path`."""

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
        soft_timeout: float | None = None,
        serve_last_good: bool = False,
        timeout: float = 10,
        retries: int = 2,
        backoff: float = 0.5,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(
            v.clean("mode", mode, v.one_of(ReplicateMode.REPLICA)),
            cache_ttl_seconds=cache_ttl_seconds,
            soft_timeout=soft_timeout,
            serve_last_good=serve_last_good,
        )
        self.base_path = Path(v.clean("base_path", base_path, location)).absolute()
        root = v.clean("base_url", base_url, downloads.base_url)
        parts = {
            "owner": owner,
            "repository": repository,
            "text_repository": text_repository,
            "branch": branch,
        }
        for option, value in parts.items():
            v.clean(option, value, v.instance_of(str, "text"))
        self._folder, self._text_folder = (
            root + quote(f"/{owner}/{name}/refs/heads/{branch}") for name in (repository, text_repository)
        )
        self._mirrors = {name: self._mirror(name) for name in v.clean("categories", categories, _categories)}
        self._downloader = downloads.Downloader(timeout, retries, backoff, headers)

    def list_categories(self) -> list[str]:
        return list(self._mirrors)

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        def load() -> Records | None:
            return found.records if (found := self._load(category, self._v2_shelf)) else None

        if force_refresh:
            self._invalidate_download(category)
        return self._fetch_with_cache(category, load, force_refresh=force_refresh)

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        def load() -> Records | None:
            return found.legacy if (found := self._load(category, self._legacy_shelf)) else None

        if redownload:
            self._invalidate_download(category)
        return self._fetch_legacy_with_cache(category, load, force_refresh=redownload)

    def get_category_file_path(self, category: str) -> Path | None:
        mirror = self._mirrors.get(category)
        return mirror.converted if mirror and mirror.converted.is_file() else None

    def mark_stale(self, category: str) -> None:
        self._invalidate_download(category)  # first, or a read in between would bring it back into memory
        super().mark_stale(category)

    def _invalidate_download(self, category: str) -> None:
        if mirror := self._mirrors.get(category):
            mirror.invalidate()

    def _mirror(self, category: str) -> Mirror:
        name = horde.TEXT_TABLE if category == horde.TEXT else layout.file_name(category)
        converted = layout.path_of(self.base_path, category, AuditDomain.V2)
        return Mirror(self.base_path, self.base_path / "legacy" / name, converted)

    def _url(self, category: str) -> str:
        folder = self._text_folder if category == horde.TEXT else self._folder
        return f"{folder}/{quote(self._mirrors[category].download.name)}"

    def _load(self, category: str, shelf: Shelf) -> Contents | None:
        if (mirror := self._mirrors.get(category)) is None:
            return None
        url, path, is_table = self._url(category), mirror.download, category == horde.TEXT
        stamp = mirror.stamp()
        try:
            # With a copy on disk, a 404 is more likely a renamed branch than a category that is gone.
            etag, absent = (mirror.etag, ()) if path.is_file() else (None, (404,))
            answer = self._downloader.get(url, etag, absent)
            if answer.status == 404:
                return None
            if answer.status == 200:
                # Converted first, so that a bad download never replaces a good one.
                contents = Document(answer.body, downloads.shown(url), is_table).convert(category)
                mirror.keep(stamp, answer.etag, (answer.body, contents.records))
                return contents
            mirror.keep(stamp, etag, None)
        except SourceError as error:
            # The disk is for a process that has no copy in memory. Otherwise the shelf decides.
            if not self._lifetime.serve_last_good or category in shelf.copies or not mirror.is_good():
                raise
            shelf.counts.update(["errors", "last_good_hits"])
            warn("The category %r is read from an earlier download: %s", category, error)
        try:
            return Document(read_bytes(path), str(path), is_table).convert(category)
        except SourceError:
            mirror.etag = None  # or the server would go on confirming a file that was damaged here
            raise

    def _probe(self) -> None:
        for category, mirror in list(self._mirrors.items())[:1]:
            self._downloader.get(self._url(category), mirror.etag)

    def _identity(self) -> str:
        return f"{super()._identity()} {self._folder} {self._text_folder}"
