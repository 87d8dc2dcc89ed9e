"""A replica of the legacy files in GitHub repositories."""

import hashlib
import os
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.backends.caching import ReplicaBackendBase
from autocache_refs.references.backends.entries import LocalEntries
from autocache_refs.references.conf import location
from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats.decoding import read_bytes
from autocache_refs.references.formats.writing import locked, replace, write_records
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.kinds import AuditDomain, Records, ReplicateMode
from autocache_refs.references.names import category_fault
from autocache_refs.references.sources import downloads, layout
from autocache_refs.references.sources.contents import Contents, Document
from autocache_refs.support import validators as v
from autocache_refs.support.logs import warn
from autocache_refs.support.redaction import shown


def _categories(value: Sequence[str]) -> tuple[str, ...]:
    if any(map(category_fault, names := v.strings(value))):
        raise v.Expected("a list of valid category names")
    return names


def _token(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
    except OSError:
        return None


class _SavedFile:
    """One download and its conversion. The stamp is a file too, so that a mark outlives the process."""

    def __init__(self, folder: Path, download: Path, converted: Path) -> None:
        self._folder, self.download, self.converted = folder, download, converted
        self._stamp = download.with_name(f".{download.name}.stamp")
        self._filled_under = download.with_name(f".{download.name}.filled")
        self._mark_lost = False
        self.etag: str | None = None

    def stamp(self) -> bytes | None:
        return _token(self._stamp)

    def is_good(self) -> bool:
        stamp = self.stamp()
        intact = stamp is not None and stamp == _token(self._filled_under)
        return intact and not self._mark_lost and self.download.is_file()

    def invalidate(self) -> None:
        try:
            replace(self._stamp, secrets.token_hex(16).encode())
        except OSError as error:
            self._mark_lost = True
            warn("The download %s could not be marked stale on disk: %s", str(self.download), error)

    def keep(self, stamp: bytes | None, etag: str | None, new: tuple[bytes, Records] | None) -> None:
        """`stamp` is from before the request. `new` is None if the server confirmed what is on disk."""
        try:
            with locked(self._folder):  # the ETag must be that of the file which is written last
                if stamp is None or stamp != self.stamp():
                    return
                if new is not None:
                    self.etag = None
                    replace(self.download, new[0])
                    write_records(self.converted, new[1])
                    self.etag = etag
                if _token(self._filled_under) != stamp:
                    replace(self._filled_under, stamp)
                self._mark_lost = False
        except OSError as error:
            warn("The download %s could not be kept on disk: %s", str(self.download), error)


def _cache_folder(source: str) -> Path:
    """One for each source, in the user's own cache: anyone could plant files in a shared temporary folder."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(caches, "autocache_refs", hashlib.sha256(source.encode()).hexdigest()[:16])


class GitHubBackend(ReplicaBackendBase):
    """Keeps each download and its conversion under `base_path`."""

    _thread_sensitive = False

    @sensitive_variables()
    def __init__(
        self,
        base_path: str | os.PathLike[str] | None = None,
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
        replicate_mode: ReplicateMode | str | None = None,
    ) -> None:
        super().__init__(
            v.clean("mode", mode, v.one_of(ReplicateMode.REPLICA)),
            cache_ttl_seconds=cache_ttl_seconds,
            soft_timeout=soft_timeout,
            serve_last_good=serve_last_good,
            replicate_mode=replicate_mode,  # Horde's programs also seed a primary from here
        )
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
        folder = _cache_folder(f"{self._folder} {self._text_folder}") if base_path is None else base_path
        self.base_path = Path(v.clean("base_path", folder, location)).absolute()
        self._saved = {
            name: self._saved_file(name) for name in v.clean("categories", categories, _categories)
        }
        self._downloader = downloads.Downloader(timeout, retries, backoff, headers)

    def list_categories(self) -> list[str]:
        return list(self._saved)

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        def load() -> Records | None:
            return found.records if (found := self._load(category, self._local_v2)) else None

        if force_refresh:
            self._invalidate_download(category)
        return self._fetch_with_cache(category, load, force_refresh=force_refresh)

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        def load() -> Records | None:
            return found.legacy if (found := self._load(category, self._local_legacy)) else None

        if redownload:
            self._invalidate_download(category)
        return self._fetch_legacy_with_cache(category, load, force_refresh=redownload)

    def get_category_file_path(self, category: str) -> Path | None:
        saved = self._saved.get(category)
        return saved.converted if saved and saved.converted.is_file() else None

    def mark_stale(self, category: str) -> None:
        self._invalidate_download(category)  # first, or a read in between would bring it back into memory
        super().mark_stale(category)

    def _invalidate_download(self, category: str) -> None:
        if saved := self._saved.get(category):
            saved.invalidate()

    def _saved_file(self, category: str) -> _SavedFile:
        name = horde.TEXT_TABLE if category == horde.TEXT else layout.file_name(category)
        converted = layout.path_of(self.base_path, category, AuditDomain.V2)
        return _SavedFile(self.base_path, self.base_path / "legacy" / name, converted)

    def _url(self, category: str) -> str:
        folder = self._text_folder if category == horde.TEXT else self._folder
        return f"{folder}/{quote(self._saved[category].download.name)}"

    @sensitive_variables()
    def _load(self, category: str, local: LocalEntries) -> Contents | None:
        if (saved := self._saved.get(category)) is None:
            return None
        url, path = self._url(category), saved.download
        stamp = saved.stamp()
        try:
            # With a copy on disk, a 404 is more likely a renamed branch than a category that is gone.
            etag, absent = (saved.etag, ()) if path.is_file() else (None, (404,))
            answer = self._downloader.get(url, etag, absent)
            if answer.status == 404:
                return None
            if answer.status == 200:
                # Converted first, so that a bad download never replaces a good one.
                contents = Document(answer.body, shown(url), path.suffix).convert(category)
                saved.keep(stamp, answer.etag, (answer.body, contents.records))
                return contents
            saved.keep(stamp, etag, None)
        except SourceError as error:
            # The disk is for a process that has nothing in memory. Otherwise its entry decides.
            if not self._timeouts.serve_last_good or category in local.entries or not saved.is_good():
                raise
            local.counts.update(["errors", "last_good_hits"])
            warn("The category %r is read from an earlier download: %s", category, error)
        try:
            return Document(read_bytes(path), str(path), path.suffix).convert(category)
        except SourceError:
            saved.etag = None  # or the server would go on confirming a file that was damaged here
            raise

    def _probe(self) -> None:
        for category, saved in list(self._saved.items())[:1]:
            self._downloader.get(self._url(category), saved.etag)

    def _identity(self) -> str:
        return f"{super()._identity()} {self._folder} {self._text_folder}"
