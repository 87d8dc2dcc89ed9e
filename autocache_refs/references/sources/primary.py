"""A client of the read routes."""

from urllib.parse import quote

from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.errors import InvalidData
from autocache_refs.references.formats.decoding import decode
from autocache_refs.references.formats.json_text import parse_value
from autocache_refs.references.kinds import AuditDomain
from autocache_refs.references.names import check_category
from autocache_refs.references.sources.contents import Document
from autocache_refs.references.sources.downloads import Downloader
from autocache_refs.support.redaction import shown

VERSIONS = {AuditDomain.V2: "v2", AuditDomain.LEGACY: "v1"}
# On v2 a 404 means a wrong URL, which must not pass for a category that is gone.
ABSENT = {AuditDomain.V2: (422,), AuditDomain.LEGACY: (404, 422)}
# Marks the `{}` that a primary sends for a category of Horde's that it lacks. It is no reason to prune.
STAND_IN_ETAG = '"absent"'


class Primary:
    def __init__(self, url: str, downloader: Downloader) -> None:
        self.url, self.downloader = url, downloader

    def route(self, domain: AuditDomain, last: str) -> str:
        return f"{self.url}/model_references/{VERSIONS[domain]}/{quote(last, safe='')}"

    @sensitive_variables()
    def names(self, domain: AuditDomain = AuditDomain.V2) -> list[str]:
        url = self.route(domain, "model_categories")
        names = parse_value(decode(self.downloader.get(url).body, shown(url)), shown(url))
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InvalidData(f"{shown(url)}: expected a list of category names")
        return names

    @sensitive_variables()
    def fetch(
        self, category: str, domain: AuditDomain, etag: str | None = None
    ) -> tuple[int, Document, str | None]:
        """The status, the body and its ETag."""
        url = self.route(domain, check_category(category))
        answer = self.downloader.get(url, etag, ABSENT[domain])
        stand_in = (answer.etag or "").removeprefix("W/") == STAND_IN_ETAG
        return (
            ABSENT[domain][0] if stand_in else answer.status,
            Document(answer.body, shown(url)),
            answer.etag,
        )
