"""Querysets from two seeds: one for their shape, and one for the values that they compare.

There are few values, so that queries and writes keep meeting the same rows.
"""

import os
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache
from random import Random
from uuid import UUID

from django.contrib.contenttypes.models import ContentType
from django.db import models as m
from django.db.models import functions as f

from autocache_refs.schema.values import underlying
from tests.testapp import models as app

# In the order that they can be created, with how often each is chosen.
WEIGHTS = {
    app.Person: 6,
    app.Elder: 1,
    app.Employee: 3,
    app.Customer: 1,
    app.Profile: 2,
    app.Publisher: 3,
    app.Tag: 2,
    app.Book: 10,
    app.Club: 1,
    app.Membership: 3,
    app.Comment: 2,
    app.Note: 1,
    app.Country: 2,
    app.City: 3,
    app.Ticket: 1,
    app.Stub: 1,
    app.Cell: 1,
    app.Handle: 1,
    app.Price: 1,
}
SIZE = 6
# TEST_SEEDS=100:200 makes a longer run.
SEEDS = range(*map(int, os.environ.get("TEST_SEEDS", "0:1").split(":")))


def any_model(random):
    return random.choices(list(WEIGHTS), list(WEIGHTS.values()))[0]


def value_for(field, random):
    number = random.randint(1, SIZE)
    if not field.unique and random.random() < 0.7:  # so that lists are long, and filters match
        number = 1 + number % 2
    if field.name == "content_type":
        return ContentType.objects.get_for_model(app.Person if number < SIZE else app.Book).pk
    if field.name == "object_id":
        return str(number)
    field = underlying(field)
    if isinstance(field, m.CompositePrimaryKey):
        return tuple(value_for(part, random) for part in field.fields)
    if field.model is app.Handle and field.primary_key:
        return "aAbBcC"[number - 1]
    return {
        "BooleanField": number % 3 == 0,
        "DateTimeField": datetime(2019 + number % 2, 12, 31, 17 + number, 30, tzinfo=UTC),
        "DecimalField": Decimal(number) / 2,
        "JSONField": {"k": [1, True, "1", 1.5, None, [1]][number - 1]},
        "UUIDField": UUID(int=number),
        **dict.fromkeys(("CharField", "TextField"), "abcdef"[number - 1]),
    }.get(field.get_internal_type(), number)


@cache
def steps(model):
    """The relations that lead to a model that is written."""
    return [each for each in model._meta.get_fields() if each.related_model in WEIGHTS]


def is_single(step):
    return step.many_to_one or step.one_to_one


def is_number(field):
    return isinstance(field, m.IntegerField)


def is_text(field):
    return isinstance(field, m.CharField | m.TextField) and not field.db_collation


def is_sortable(field):
    return is_number(field) or is_text(field)


class Maker:
    def __init__(self, shape, values=None):
        self.random = Random(shape)
        self.values = self.random if values is None else Random(values)
        self.choice = self.random.choice

    def chance(self, probability):
        return self.random.random() < probability

    def value(self, field):
        return value_for(field, self.values)

    def several(self, field):
        return [self.value(field) for _ in range(self.choice([1, 2, 2, 3]))]

    def walk(self, model, joins, allowed=lambda step: True):
        names = []
        for _ in range(joins):
            if options := list(filter(allowed, steps(model))):
                step = self.choice(options)
                names, model = [*names, step.name], step.related_model
        return names, model

    def column(self, model, wanted=lambda field: True, joins=None):
        """A path and the field at its end."""
        names, end = self.walk(model, self.choice([0, 0, 0, 1, 1, 2]) if joins is None else joins)
        fields = end._meta.concrete_fields
        field = self.choice(list(filter(wanted, fields)) or fields)
        return "__".join([*names, field.attname]), field

    def anchor(self, model, joins=None):
        """A condition that the narrow stamps can use."""
        names, end = self.walk(model, self.choice([0, 0, 0, 1, 1, 2]) if joins is None else joins)
        if names and not end._meta.is_composite_pk and self.chance(0.5):
            path, field = "__".join(names), end._meta.pk
            if names[-1] == "dialled":
                path += "__pk"
        elif end is app.Membership and self.chance(0.3):
            return m.Q(**{"__".join([*names, name]): self.value(end._meta.pk) for name in ("club", "person")})
        else:
            keys = [each for each in end._meta.concrete_fields if each.unique or each.is_relation]
            ids = [each for each in end._meta.concrete_fields if each.name == "object_id"]
            field = self.choice(
                [end._meta.pk, *keys, *(ids + [each for each in keys if not each.unique]) * 2]
            )
            path = "__".join([*names, field.name])
        return m.Q((f"{path}__in", self.several(field)) if self.chance(0.3) else (path, self.value(field)))

    def condition(self, model, nested):
        if not nested and self.chance(0.15):
            return self.subquery_condition(model)
        path, field = self.column(model, lambda field: not field.primary_key or self.chance(0.3))
        lookups = ["exact", "in", "isnull"]
        if isinstance(field, m.JSONField):
            lookup = self.choice(["k", "has_key", "k__gt"])
            return m.Q((f"{path}__{lookup}", {"k": self.value(field)["k"], "has_key": "k"}.get(lookup, 1)))
        if isinstance(field, m.DateTimeField):
            part = self.choice(["year", "day", "hour", "date"])
            moment = self.value(field)
            return m.Q((f"{path}__{part}", moment.date() if part == "date" else getattr(moment, part)))
        if is_text(field):
            lookups += ["iexact", "contains", "istartswith", "regex", "gt"]
        elif is_number(field):
            lookups += ["gt", "lte", "gte", "range", "column"]
        match self.choice(lookups):
            case "in":
                return m.Q((f"{path}__in", self.several(field)))
            case "isnull":
                return m.Q((f"{path}__isnull", self.chance(0.5)))
            case "range":
                return m.Q((f"{path}__range", sorted([self.value(field), self.value(field)])))
            case "column":
                return m.Q((f"{path}__gte", self.number(model)))
            case lookup:
                return m.Q((f"{path}__{lookup}", self.value(field)))

    def tree(self, model, depth=2, nested=False):
        if not depth or self.chance(0.6):
            found = self.anchor(model) if self.chance(0.2) else self.condition(model, nested)
        else:
            children = [self.tree(model, depth - 1, nested) for _ in range(2)]
            found = m.Q(*children, _connector=self.choice(["AND", "OR", "OR", "XOR"]))
        return ~found if self.chance(0.2) else found

    def correlated(self, model):
        other = any_model(self.random)
        inner, outer = (self.column(each, is_number, self.choice([0, 0, 1]))[0] for each in (other, model))
        return other._default_manager.filter(self.tree(other, 1, True), **{inner: m.OuterRef(outer)})

    def subquery_condition(self, model):
        if self.chance(0.5):
            return m.Q(m.Exists(self.correlated(model)))
        other = self.choice([model, any_model(self.random)])
        inner = other._default_manager.filter(self.tree(other, 1, True))
        return m.Q(
            (self.column(model, is_number)[0] + "__in", inner.values(self.column(other, is_number)[0]))
        )

    def number(self, model):
        return m.F(self.column(model, is_number)[0]) + self.values.randint(0, 1)

    def aggregate(self, model):
        path = self.column(model, is_number, self.choice([0, 1, 1]))[0]
        options = {"filter": self.tree(model, 0, True)} if self.chance(0.2) else {}
        if self.chance(0.4):
            return m.Count(path, distinct=self.chance(0.5), **options)
        return self.choice([m.Sum, m.Max, m.Min])(path, default=self.choice([None, 0]), **options)

    def expression(self, model):
        match self.random.randrange(10):
            case 0 | 1:
                return self.aggregate(model)
            case 2:
                return self.number(model)
            case 3:
                return m.Value(self.values.choice([1, True, 1.0, "1", Decimal("1.0"), Decimal("1.00"), 2]))
            case 4:
                return m.Case(m.When(self.tree(model, 1, True), then=self.values.randint(1, 2)), default=0)
            case 5:
                return self.choice([f.Upper, f.Length, f.Reverse])(self.column(model, is_text)[0])
            case 6:
                return f.Cast(self.number(model), self.choice([m.FloatField(), m.CharField(max_length=9)]))
            case 7:
                inner = self.correlated(model)
                path = self.column(inner.model, is_number)[0]
                return m.Subquery(inner.order_by(path).values(path)[:1])
            case 8:
                return m.Window(f.Rank(), order_by=self.column(model, is_sortable)[0])
        return m.Exists(self.correlated(model))

    def filtered(self, model):
        found = model._default_manager.all()
        if anchored := self.chance(0.8):
            found = found.filter(self.anchor(model))
        for _ in range(self.choice([0, 0, 1, 1, 1, 2] if anchored else [0, 1, 1, 2])):
            found = (found.exclude if self.chance(0.2) else found.filter)(self.tree(model))
        return found

    def queryset(self, model):
        """Its order leaves no tie between rows that differ."""
        found, extra = self.filtered(model), []
        if steps(model) and self.chance(0.12):
            step = self.choice(steps(model))
            path, field = self.column(step.related_model, is_sortable, 0)
            condition = m.Q((f"{step.name}__{path}__gte", self.value(field)))
            found = found.annotate(some=m.FilteredRelation(step.name, condition=condition))
            found, extra = found.annotate(theirs=m.F(f"some__{path}")), ["theirs"]
            found = found.filter(theirs__isnull=False) if self.chance(0.4) else found
        if self.chance(0.25):
            found, extra = found.annotate(extra=self.expression(model)), [*extra, "extra"]
            found = found.filter(extra__isnull=False) if self.chance(0.3) else found
        columns = [self.column(model, is_sortable)[0] for _ in range(self.choice([1, 2]))]
        first = [self.choice(["", "-"]) + self.column(model, is_sortable)[0]] if self.chance(0.3) else []
        match self.random.randrange(10):
            case 0:
                return found.values(*columns, *extra).order_by(*first, *columns, *extra)
            case 1:
                return found.values_list("pk", *columns).order_by(*first, "pk", *columns)
            case 2:
                return found.values_list(*columns).distinct().order_by(*columns)
            case 3:
                return (
                    found.values(columns[0])
                    .annotate(total=self.aggregate(model))
                    .order_by(columns[0], "total")
                )
            case 4 | 5 | 6:
                for _ in range(2):
                    if names := self.walk(model, self.choice([1, 1, 2]), is_single)[0]:
                        found = found.select_related("__".join(names))
            case 7:
                found = self.choice([found.only, found.defer])(self.column(model, is_sortable, 0)[0])
        return (found.distinct() if self.chance(0.15) else found).order_by(*first, "pk", *extra)

    def everyday(self, model):
        """The kind whose result may name all the rows that it depends on, so that no probe is made."""
        found, names = model._default_manager.filter(self.anchor(model, 0)), []
        if self.chance(0.5) and (names := self.walk(model, self.choice([1, 1, 2]), is_single)[0]):
            found = found.select_related("__".join(names))
        names, end = names[: self.random.randint(0, len(names))], model
        for name in names:
            end = end._meta.get_field(name).related_model
        path, field = self.column(end, lambda field: is_sortable(field) and not field.primary_key, 0)
        path = "__".join([*names, path])
        if self.chance(0.5):
            found = (found.exclude if self.chance(0.3) else found.filter)(**{path: self.value(field)})
        return found.order_by(self.choice(["", "-"]) + path, "pk")

    def union(self, model):
        path = self.column(model, is_sortable, 0)[0]
        left, right = (self.filtered(model).order_by().values_list(path) for _ in range(2))
        if self.chance(0.7):
            return left.union(right, all=self.chance(0.5)).order_by(path)
        return self.choice([left.intersection, left.difference])(right).order_by(path)

    def read(self, model=None):
        """A function that evaluates a new copy of one queryset."""
        model = model or any_model(self.random)
        found = self.choice([self.union, *[self.queryset, self.everyday] * 8])(model)
        if self.chance(0.25):
            start = self.values.choice([0, 0, 0, 1])
            found = found[start : start + self.values.choice([1, 2, 30])]
        elif self.chance(0.1):
            found, total = self.filtered(model), self.aggregate(model)
            return Read(found, lambda copy: copy.aggregate(total=total), f"aggregate({total})")
        name = self.choice(["list"] * 7 + ["count", "count", "exists", "first", "get", "follow"])
        return Read(found, {"list": list, "follow": follow}.get(name) or getattr(m.QuerySet, name), name)


def follow(queryset):
    """The rows that the first two point at."""
    keys = [field.name for field in queryset.model._meta.concrete_fields if field.is_relation]
    return [getattr(each, key) for each in list(queryset)[:2] if isinstance(each, m.Model) for key in keys]


class Read:
    def __init__(self, queryset, finish, name):
        self.queryset, self.finish, self.name = queryset, finish, name

    def __call__(self):
        try:
            return self.finish(self.queryset.all())
        except self.queryset.model.MultipleObjectsReturned:
            return "several"

    def __repr__(self):
        return f"{self.name} of {self.queryset.query}"
