"""What a refresh asks of the place that it reads from."""

from abc import ABC, abstractmethod

from autocache_refs.references.errors import SourceError
from autocache_refs.references.horde import rules as horde
from autocache_refs.references.kinds import AuditDomain, Format, Records
from autocache_refs.references.sources.contents import Contents, Document


class Source(ABC):
    def __init__(self, label: str, format: Format, code_page: str | None) -> None:
        self.label, self.code_page = label, code_page
        self.domain = AuditDomain.LEGACY if format is Format.HORDE_LEGACY else AuditDomain.V2

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def _document(self, category: str, domain: AuditDomain) -> Document | None: ...

    def skipped(self) -> list[str]:
        """What `names` leaves out, each with its reason."""
        return []

    def may_be_unrelated(self, category: str) -> bool:
        """Whether its file may lie there for some other purpose."""
        return False

    def read(self, category: str) -> Contents:
        document = self._document(category, self.domain)
        if document is None:
            raise SourceError(f"{self.label} has no category {category!r}")
        if self.domain is AuditDomain.LEGACY:
            return document.convert(category)
        return Contents(document.parse(category).records, self._legacy(category))

    def _legacy(self, category: str) -> Records | None:
        if (document := self._document(category, AuditDomain.LEGACY)) is None:
            return None
        is_horde_table = document.is_table and category == horde.TEXT
        return document.convert(category).legacy if is_horde_table else document.parse(category).records
