"""The rows related to one parent: its children, or those it has many-to-many links to."""

from collections.abc import Iterator
from typing import Any

from django.db.models import QuerySet

from autocache_refs.internals.queries import Compiled, convert, filter_sharing_joins
from autocache_refs.reading.footprint import Footprint
from autocache_refs.reading.namespace import pk_parts
from autocache_refs.reading.source import Setting, Source, Stamper, Want
from autocache_refs.schema.relations import Relation
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.values import identity_of, name_of
from autocache_refs.store.entry import Row
from autocache_refs.support.conf import config
from autocache_refs.support.keys import escape

PARENT = "_autocache_parent"


class ListSource(Source):
    """Depends on the relation's stamp, which arrivals drop, and on each member's own."""

    def __init__(self, setting: Setting, relation: Relation, content_type: int | None = None) -> None:
        super().__init__(setting, f":{escape(relation.name)}")
        realm, backend = self.database.realm, self.store.alias
        self.relation, self.link, self.fields = relation, relation.link, (relation.link,)
        self.owner, self.content_type = self.namespace.model, content_type
        self.linking_model = relation.through or relation.model
        self.linking = Footprint(relation.through, realm, backend) if relation.through else self.footprint
        self.write_stamps += self.linking.writes
        self.link_stamps = stamps_of(realm, self.link.model._meta.db_table)
        self._wide = [
            stamps_of(realm, self.owner._meta.db_table).owned,
            self.link_stamps.strays,
            *self.shape.joined,
        ]
        if self.link_stamps.prefix != self.linking.own.prefix:
            self._wide.append(
                self.linking.own.inserts
            )  # the link is inherited, and a child table can join it
        pk = self.owner._meta.pk
        self._attname = relation.parent_attname
        self._by_int_pk = self._attname == pk.attname and type(pk).__name__.endswith("AutoField")

    def value_of(self, subject: Any) -> Any:
        return getattr(subject, self._attname)

    def locate(self, subject: Any) -> tuple[str, str]:
        value = self.value_of(subject)
        if self._by_int_pk and type(value) is int:
            name = str(value)
            return self.namespace.key(value, name, self.suffix), name
        pk_name = name_of(self.owner._meta.pk_fields, pk_parts(self.owner, subject.pk))
        return self.namespace.key(subject.pk, pk_name, self.suffix), name_of(self.fields, (value,))

    def prepare(self, want: Want, connection: Any) -> None:
        want.identity, copy = identity_of(self.fields, (want.value,), connection), self.copy_for(want)
        names, column = self.link_stamps, self.link.column
        arrivals = names.writes if want.identity is None else names.relation(column, want.identity)
        through = self.linking.generations(copy) if self.relation.through else []
        want.stamps = [*self.footprint.generations(copy), *through, *self._wide, arrivals]

    def load(self, wants: list[Want], stamper: Stamper) -> list[list[Row]]:
        connection = stamper.connection
        members: dict[Want, int] = {}
        if stamper.filling:
            for want, links in zip(wants, self._find_members(wants, connection), strict=True):
                members[want] = len(links)
                want.stamps += self._member_stamps(links, connection)
            arrivals = [self.footprint.own.inserts] if self.relation.through else []
            stamper.take([*arrivals, *(stamp for want in wants for stamp in want.stamps)])
        queried = [want for want in wants if members.get(want) != 0]
        results = dict(zip(queried, self._query(queried, connection), strict=True)) if queried else {}
        for want, rows in results.items():
            want.storable = len(rows) <= config().MAX_LIST_SIZE
            if self.relation.through and len(rows) < members.get(want, 0):
                want.stamps.append(self.footprint.own.inserts)  # a link may point at a row yet to come
        return [results.get(want, []) for want in wants]

    def _find_members(self, wants: list[Want], connection: Any) -> list[list[Any]]:
        """Unfiltered, so that a row the manager hides is noticed when it comes back."""
        link, target = self.link.attname, self.relation.target_link
        unfiltered: Any = QuerySet(self.linking_model, using=connection.alias).order_by()
        if self.content_type is not None:
            unfiltered = unfiltered.filter(**{self.relation.type_link.attname: self.content_type})
        columns = ["pk", *([target.attname] if target else [])]

        def one(want: Want) -> list[Any]:
            return list(
                unfiltered.filter(**{link: want.value}).values_list(*columns)[: self.store.max_members + 1]
            )

        def several(batch: list[Want]) -> Iterator[tuple[str | None, Any]]:
            found = unfiltered.filter(**{f"{link}__in": [want.value for want in batch]})
            for value, *member in found.values_list(link, *columns):
                yield identity_of(self.fields, (value,), connection), member

        return self.in_batches(wants, connection, one, several)

    def _member_stamps(self, links: list[Any], connection: Any) -> list[str]:
        linking, target = self.linking, self.relation.target_link
        if len(links) > self.store.max_members:
            return [*linking.writes, *self.footprint.writes]
        stamps = [stamp for link in links for stamp in linking.row(linking.identity(link[0], connection))]
        if target is None:
            return stamps
        if target.target_field != self.relation.model._meta.concrete_model._meta.pk:
            return [*stamps, *self.footprint.writes]
        targets = (self.footprint.identity(link[1], connection) for link in links if link[1] is not None)
        # A link row that is pointed at another target drops its own stamp.
        return [*stamps, *(stamp for identity in targets for stamp in self.footprint.row(identity))]

    def _query(self, wants: list[Want], connection: Any) -> list[list[Row]]:
        relation, link, queryset = self.relation, self.link, self.shape.queryset
        path = f"{relation.query_name}__{link.target_field.name}" if relation.through else link.attname
        table = link.model._meta.db_table

        def one(want: Want) -> list[Row]:
            return Compiled(filter_sharing_joins(queryset, {path: want.value}), connection).rows()

        def several(batch: list[Want]) -> Iterator[tuple[str | None, Row]]:
            quote = connection.ops.quote_name
            found = filter_sharing_joins(queryset, {f"{path}__in": [want.value for want in batch]})
            compiled = Compiled(
                found.extra(select={PARENT: f"{quote(table)}.{quote(link.column)}"}), connection
            )
            rows, at = compiled.rows(), compiled.extra_position(PARENT)
            parents = convert([(row[at],) for row in rows], [link.get_col(table)], connection)
            for parent, row in zip(parents, rows, strict=True):
                yield identity_of(self.fields, parent, connection), row[:at] + row[at + 1 :]

        if table in self.shape.joined_tables:  # joined twice, so its name would not say which is meant
            return [one(want) for want in wants]
        return self.in_batches(wants, connection, one, several)
