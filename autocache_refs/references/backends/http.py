"""A replica of another site's read routes."""

from collections.abc import Mapping

from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.backends.caching import ReplicaBackendBase
from autocache_refs.references.backends.entries import LocalEntries
from autocache_refs.references.errors import SourceError
from autocache_refs.references.kinds import AuditDomain, Records, ReplicateMode
from autocache_refs.references.names import category_fault
from autocache_refs.references.records import Snapshot
from autocache_refs.references.sources.downloads import Downloader, base_url
from autocache_refs.references.sources.primary import Primary
from autocache_refs.support import validators as v
from autocache_refs.support.logs import warn
from autocache_refs.support.redaction import shown

NAMES = "model_categories"


class HTTPBackend(ReplicaBackendBase):
    """While the primary fails, reads go to `fallback`."""

    @sensitive_variables()
    def __init__(
        self,
        url: str,
        mode: ReplicateMode | str = ReplicateMode.REPLICA,
        *,
        fallback: ModelReferenceBackend | None = None,
        cache_ttl_seconds: float | None = 60,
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
        self.fallback: ModelReferenceBackend | None = v.clean(
            "fallback", fallback, v.optional(v.instance_of(ModelReferenceBackend, "a backend"))
        )
        self._thread_sensitive = fallback is not None and fallback._thread_sensitive
        self._primary = Primary(v.clean("url", url, base_url), Downloader(timeout, retries, backoff, headers))
        self._listing = LocalEntries(self._timeouts, lambda key: None)
        # Apart from the caches, which may hold the fallback's records in place of those an ETag stands for.
        self._tagged: dict[tuple[str, AuditDomain], tuple[str, Snapshot]] = {}

    def list_categories(self) -> list[str]:
        found = self._listing.fetch(NAMES, lambda: Snapshot.of(self._load_names()), force=False)
        if found is None:
            raise SourceError(f"{shown(self._primary.url)} did not list its categories")
        return list(found.load())

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        return self._fetch_with_cache(
            category, lambda: self._load(category, AuditDomain.V2, force_refresh), force_refresh=force_refresh
        )

    def fetch_all_categories(self, *, force_refresh: bool = False) -> dict[str, Records | None]:
        if force_refresh:
            self._listing.invalidate(NAMES)
        return super().fetch_all_categories(force_refresh=force_refresh)

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        return self._fetch_legacy_with_cache(
            category, lambda: self._load(category, AuditDomain.LEGACY, redownload), force_refresh=redownload
        )

    def mark_stale(self, category: str) -> None:
        self._listing.expire(NAMES)  # one stale category must not hide the last good copies of the others
        if self.fallback:
            self.fallback.mark_stale(category)
        super().mark_stale(category)

    def _load_names(self) -> list[str]:
        try:
            return [name for name in self._primary.names() if not category_fault(name)]
        except SourceError:
            if self.fallback is None:
                raise
            return self.fallback.list_categories()

    def _load(self, category: str, domain: AuditDomain, force: bool) -> Records | None:
        try:
            return None if category_fault(category) else self._download(category, domain)
        except SourceError as error:
            if self.fallback is None:
                raise
            if domain is AuditDomain.V2:
                records = self.fallback.fetch_category(category, force_refresh=force)
            else:
                records = self.fallback.get_legacy_json(category, force)
            if records is None:
                raise
            warn("The primary %s failed, so its fallback is used: %s", shown(self._primary.url), error)
            return records

    def _download(self, category: str, domain: AuditDomain) -> Records | None:
        known = self._tagged.get((category, domain))
        status, document, etag = self._primary.fetch(category, domain, known[0] if known else None)
        if status == 304 and known:
            return known[1].load()
        records = document.parse().records if status == 200 else None
        if etag and records is not None:
            self._tagged[category, domain] = etag, Snapshot.of(records)
        else:
            self._tagged.pop((category, domain), None)
        return records

    def _probe(self) -> None:
        self._primary.names()

    def _identity(self) -> str:
        return f"{super()._identity()} {self._primary.url}"
