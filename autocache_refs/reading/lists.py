"""The rows related to one parent: its children, or those it has many-to-many links to."""

from collections.abc import Iterator
from typing import Any

from django.db.models import QuerySet

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Read
from autocache_refs.internals.queries import Compiled, convert, filter_sharing_joins, filters_in, values_of
from autocache_refs.reading import whereabouts
from autocache_refs.reading.keys import pk_parts
from autocache_refs.reading.model_loader import ModelLoader
from autocache_refs.reading.model_stamps import model_stamps
from autocache_refs.reading.rows import identities_of, take_after_query
from autocache_refs.reading.selection import Selection
from autocache_refs.schema.options import Mode
from autocache_refs.schema.relations import Relation
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.values import identity_of, name_of
from autocache_refs.store.entry import Row
from autocache_refs.support.conf import config
from autocache_refs.support.keys import escape

PARENT = "_autocache_parent"


class ListLoader(ModelLoader):
    """Depends on the relation's stamp, which arrivals drop, and on each member's own."""

    def __init__(self, selection: Selection, relation: Relation, content_type: int | None = None) -> None:
        super().__init__(selection, (relation.link,), f":{escape(relation.name)}")
        realm, backend = self.database.realm, self.store.alias
        self.relation, self.link = relation, relation.link
        self.owner, self.content_type = self.region.model, content_type
        self.linking_model = relation.through or relation.model
        self.linking = model_stamps(relation.through, realm, backend) if relation.through else self.stamps
        self.write_stamps += self.linking.writes
        self.tables = [*self.tables, *self.linking.tables]
        self.link_stamps = stamps_of(realm, self.link.model._meta.db_table)
        self._wide = [
            stamps_of(realm, self.owner._meta.db_table).owned,
            self.link_stamps.strays,
            *self.selection.joined,
        ]
        if self.link_stamps.prefix != self.linking.own.prefix:
            self._wide.append(
                self.linking.own.inserts
            )  # the link is inherited, and a child table can join it
        pk = self.owner._meta.pk
        self._attname = relation.parent_attname
        self._by_int_pk = self._attname == pk.attname and type(pk).__name__.endswith("AutoField")
        # Then the list's own query names every row that it depends on. A join may hide one, as that
        # of a many-to-many does a link to a missing row. A row that changes its content type is an arrival.
        self._shows_all = not (relation.through or selection.joined) and filters_in(selection.queryset) == (
            content_type is not None
        )
        self._writes_through = self.region.options.mode is Mode.WRITETHROUGH

    def value_of(self, subject: Any) -> Any:
        return getattr(subject, self._attname)

    def locate(self, subject: Any) -> tuple[str, str]:
        value = self.value_of(subject)
        if self._by_int_pk and type(value) is int:
            name = str(value)
            return self.region.key(value, name, self.suffix), name
        pk_name = name_of(self.owner._meta.pk_fields, pk_parts(self.owner, subject.pk))
        return self.region.key(subject.pk, pk_name, self.suffix), name_of(self.fields, (value,))

    def prepare(self, read: Read) -> None:
        read.identity, copy = identity_of(self.fields, (read.value,), self.connection), self.copy_for(read)
        names, column = self.link_stamps, self.link.column
        arrivals = names.writes if read.identity is None else names.relation(column, read.identity)
        through = self.linking.generations(copy) if self.relation.through else []
        read.stamps = [*self.stamps.generations(copy), *through, *self._wide, arrivals]

    def extra_stamps(self) -> list[str]:
        return self.stamps.writes if self._shows_all else []

    def query(self, reads: list[Read], fill: Fill, connection: Any) -> list[list[Row]]:
        if not any(fill.has(read.stamps) for read in reads):
            results = self._query(reads, connection)
        elif self._shows_all:
            results = self._query_then_take(reads, fill, connection)
        else:
            results = self._take_then_query(reads, fill, connection)
        for read, rows in zip(reads, results, strict=True):
            read.storable = len(rows) <= config().MAX_LIST_SIZE
        return results

    def _query_then_take(self, reads: list[Read], fill: Fill, connection: Any) -> list[list[Row]]:
        results, late = dict(zip(reads, self._query(reads, connection), strict=True)), {}
        for read, rows in results.items():
            if len(rows) > self.store.max_members:
                read.stamps += self.stamps.writes
            elif rows and fill.has(read.stamps):
                late[read] = self._row_stamps(read, identities_of(rows, self.selection, connection))
                read.stamps += late[read]
        stamps = [stamp for each in late.values() for stamp in each]
        if not take_after_query(fill, stamps, self.stamps.writes) and (
            again := [read for read in late if fill.has(read.stamps)]
        ):
            results.update(zip(again, self._query(again, connection), strict=True))
        return list(results.values())

    def _take_then_query(self, reads: list[Read], fill: Fill, connection: Any) -> list[list[Row]]:
        members: dict[Read, int] = {}
        for read, links in zip(reads, self._find_members(reads, connection), strict=True):
            members[read] = len(links)
            read.stamps += self._member_stamps(read, links, connection)
        arrivals = [self.stamps.own.inserts] if self.relation.through else []
        fill.take([*arrivals, *(stamp for read in reads for stamp in read.stamps)])
        queried = [read for read in reads if members[read]]
        results = dict(zip(queried, self._query(queried, connection), strict=True)) if queried else {}
        for read, rows in results.items():
            if self.relation.through and len(rows) < members[read]:
                read.stamps.append(self.stamps.own.inserts)  # a link may point at a row yet to come
        return [results.get(read, []) for read in reads]

    def _find_members(self, reads: list[Read], connection: Any) -> list[list[Any]]:
        """Unfiltered, so that a row the manager hides is noticed when it comes back."""
        link, target = self.link.attname, self.relation.target_link
        unfiltered: Any = QuerySet(self.linking_model, using=connection.alias).order_by()
        if self.content_type is not None:
            unfiltered = unfiltered.filter(**{self.relation.type_link.attname: self.content_type})
        columns = ["pk", *([target.attname] if target else [])]

        def one(read: Read) -> list[Any]:
            return values_of(
                unfiltered.filter(**{link: read.value}).values_list(*columns)[: self.store.max_members + 1]
            )

        def several(batch: list[Read]) -> Iterator[tuple[str | None, Any]]:
            found = unfiltered.filter(**{f"{link}__in": [read.value for read in batch]})
            for value, *member in values_of(found.values_list(link, *columns)):
                yield identity_of(self.fields, (value,), connection), member

        return self.in_batches(reads, connection, one, several)

    def _row_stamps(self, read: Read, identities: list[str | None]) -> list[str]:
        """Of the rows that hold the link."""
        for identity in identities if self._writes_through else ():
            whereabouts.remember(self.link, identity, read.value)
        return [stamp for identity in identities for stamp in self.linking.row(identity)]

    def _member_stamps(self, read: Read, links: list[Any], connection: Any) -> list[str]:
        linking, target = self.linking, self.relation.target_link
        if len(links) > self.store.max_members:
            return [*linking.writes, *self.stamps.writes]
        stamps = self._row_stamps(read, [linking.identity(link[0], connection) for link in links])
        if target is None:
            return stamps
        if target.target_field != self.relation.model._meta.concrete_model._meta.pk:
            return [*stamps, *self.stamps.writes]
        targets = (self.stamps.identity(link[1], connection) for link in links if link[1] is not None)
        # A link row that is pointed at another target drops its own stamp.
        return [*stamps, *(stamp for identity in targets for stamp in self.stamps.row(identity))]

    def _query(self, reads: list[Read], connection: Any) -> list[list[Row]]:
        relation, link, queryset = self.relation, self.link, self.selection.queryset
        path = f"{relation.query_name}__{link.target_field.name}" if relation.through else link.attname
        table = link.model._meta.db_table

        def one(read: Read) -> list[Row]:
            return Compiled(filter_sharing_joins(queryset, {path: read.value}), connection).rows()

        def several(batch: list[Read]) -> Iterator[tuple[str | None, Row]]:
            quote = connection.ops.quote_name
            found = filter_sharing_joins(queryset, {f"{path}__in": [read.value for read in batch]})
            compiled = Compiled(
                found.extra(select={PARENT: f"{quote(table)}.{quote(link.column)}"}), connection
            )
            rows, at = compiled.rows(), compiled.extra_position(PARENT)
            parents = convert([(row[at],) for row in rows], [link.get_col(table)], connection)
            for parent, row in zip(parents, rows, strict=True):
                yield identity_of(self.fields, parent, connection), row[:at] + row[at + 1 :]

        if table in self.selection.joined_tables:  # joined twice, so its name would not say which is meant
            return [one(read) for read in reads]
        return self.in_batches(reads, connection, one, several)
