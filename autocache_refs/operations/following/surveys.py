"""What logical decoding does not report: new tables, DDL, and the tables that cannot be published."""

from collections import defaultdict
from time import monotonic
from typing import Any, NamedTuple

from autocache_refs.operations.following import publication
from autocache_refs.operations.following.publication import Source
from autocache_refs.operations.following.server import refuse_to_be_waited_for, run
from autocache_refs.schema.catalogue.facts import short_name
from autocache_refs.schema.catalogue.graph import EMPTY, Catalogue, watched_as, watched_by_name
from autocache_refs.schema.catalogue.learning import asking
from autocache_refs.schema.tables import Table

# Publishing thousands of tables is spread over several surveys, so that the lease is kept meanwhile.
REPAIR_SECONDS = 0.5
RETRY_SECONDS = 2.0

_VERSIONS = "SELECT sum(hashtext(xmin::text)) FROM pg_catalog."
_LASTING = "relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't' AND oid >= 16384"
_FINGERPRINT = f"""SELECT quote_ident(current_user), ({_VERSIONS}pg_class WHERE {_LASTING}),
    ({_VERSIONS}pg_attribute WHERE attrelid IN (SELECT oid FROM pg_catalog.pg_class WHERE {_LASTING})),
    ({_VERSIONS}pg_index), ({_VERSIONS}pg_namespace), ({_VERSIONS}pg_enum), ({_VERSIONS}pg_auth_members),
    ({_VERSIONS}pg_publication), ({_VERSIONS}pg_publication_rel)"""


class Findings(NamedTuple):
    changed: set[Table]  # since the survey before
    unfollowed: dict[Table, str]


class Surveyor:
    def __init__(self) -> None:
        self.catalogue: Catalogue = EMPTY
        self._fingerprint: object = None
        self._role = ""
        self._sources: list[Source] = []
        self._versions: dict[Table, set[str]] = {}
        self._unfollowed: dict[Table, str] = {}
        self._failures: dict[str, tuple[float, str]] = {}  # when to try a table again, and why

    def survey(self, connection: Any) -> Findings:
        refuse_to_be_waited_for(connection)
        before, versions = self.catalogue, self._versions
        if self._look(connection) | self._repair(connection):
            self._look(connection)
            self._sum_up()
        changed = set() if self.catalogue is before else set(self.catalogue.differences(before))
        if self._versions is not versions:
            tables = versions.keys() | self._versions.keys()
            changed.update(each for each in tables if versions.get(each) != self._versions.get(each))
        return Findings(changed, self._unfollowed)

    def _look(self, connection: Any) -> bool:
        """Whether anything is different. Fingerprints come first, so the next look finds later changes."""
        with asking(connection, in_transaction=False) as question:
            code = question.fingerprint()
            if code != self.catalogue.fingerprint:
                self.catalogue = question.catalogue(code)
        (shapes,) = run(connection, _FINGERPRINT)
        if (code, shapes) == self._fingerprint:
            return False
        publication.ensure_publication(connection)
        names = [*watched_by_name(), *filter(self.catalogue.derived_from, self.catalogue.facts.readers)]
        self._sources = publication.sources(connection, names)
        self._fingerprint, self._role = (code, shapes), shapes[0]
        return True

    def _repair(self, connection: Any) -> bool:
        deadline, tried = monotonic() + REPAIR_SECONDS, False
        for source in self._sources:
            retry_at, _ = self._failures.get(source.sql_name, (0, ""))
            if source.repairs() and retry_at <= monotonic() < deadline:
                tried = True
                self._failures.pop(source.sql_name, None)
                if failure := publication.repair(connection, source, self._role):
                    self._failures[source.sql_name] = monotonic() + RETRY_SECONDS, failure
        return tried

    def _sum_up(self) -> None:
        versions, unfollowed = defaultdict(set), {}
        for source in self._sources:
            reason = source.why_unfollowed(self._role)
            if reason and source.sql_name in self._failures:
                reason = f"{source.sql_name} could not be published: {self._failures[source.sql_name][1]}."
            for table in (*watched_as([short_name(source.name)]), *self.catalogue.derived_from(source.name)):
                versions[table].add(source.version)
                if reason:
                    unfollowed[table] = reason
        self._versions, self._unfollowed = dict(versions), unfollowed
