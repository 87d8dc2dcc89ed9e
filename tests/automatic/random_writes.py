"""Writes of every kind, to the rows that random_queries reads. Some break a constraint."""

import re
from contextlib import nullcontext, suppress

from django.core import serializers
from django.core.exceptions import ObjectDoesNotExist
from django.core.management.color import no_style
from django.db import DatabaseError, connection, transaction
from django.db.models import F

from autocache_refs import bypass
from tests.automatic.random_queries import SIZE, WEIGHTS, Maker, any_model, is_number, steps
from tests.testapp import models as app


def columns_of(model):
    """Other than its key."""
    meta = model._meta
    return [each for each in meta.concrete_fields if not each.primary_key and each not in meta.pk_fields]


class Writer(Maker):
    def stored(self, field):
        return None if field.null and self.chance(0.25) else self.value(field)

    def fields(self, model):
        return {each.attname: self.stored(each) for each in columns_of(model)}

    def instance(self, model):
        """It may be new, or an outdated copy of a row."""
        found = model(pk=self.value(model._meta.pk), **self.fields(model))
        if model._meta.parents:
            found.id = found.pk
        return found

    def loaded(self, model):
        with bypass():
            rows = list(model._base_manager.order_by("pk"))
        if not rows:
            raise ObjectDoesNotExist
        return self.choice(rows)

    def one(self, model):
        return model._base_manager.filter(pk=self.value(model._meta.pk))

    def change(self, model):
        field = self.choice(columns_of(model))
        return {
            field.attname: F(field.attname) + 1
            if is_number(field) and self.chance(0.3)
            else self.stored(field)
        }

    def populate(self):
        for model in WEIGHTS:
            for _ in range(2 if model._meta.parents else SIZE + 2):
                self.attempt(self.save, model)
        for model in (app.Person, app.Book) * SIZE:
            self.attempt(self.link, model)

    def attempt(self, write, model):
        savepoint = transaction.atomic() if connection.in_atomic_block else nullcontext()
        # The last is for a related manager whose key is null.
        with suppress(DatabaseError, ObjectDoesNotExist, ValueError), savepoint:
            write(model)

    def write(self, model=None):
        """Returns what it did. Most writes name their rows, since the others invalidate whole tables."""
        common = [self.save, self.save, self.edit, self.update, self.update, self.link]
        rare = [
            self.bulk_update,
            self.bulk_create,
            self.upsert,
            self.rekey,
            self.update_some,
            self.delete_some,
        ]
        rare += [self.get_or_create, self.load, self.raw, self.create, self.empty]
        write, model = self.choice(common * 4 + rare + [self.delete] * 2), model or any_model(self.random)
        self.attempt(write, model)
        return f"{write.__name__} {model.__name__}"

    def aim_at(self, sql):
        """Change one row, mostly in a column that this SQL joins, filters or sorts by."""
        tail = re.sub(r'["`]', "", sql.partition(" FROM ")[2])
        models = [model for model in WEIGHTS if re.search(rf"{model._meta.db_table}\b", tail)]
        tail = tail if self.chance(0.3) else tail.partition(" WHERE ")[2]
        used = [field for model in models for field in columns_of(model) if f".{field.column}" in tail]
        if not used or self.chance(0.25):
            return self.write(self.choice(models or [None]))
        field = self.choice(used)
        self.attempt(lambda model: self.one(model).update(**{field.attname: self.stored(field)}), field.model)
        return f"update {field}"

    def save(self, model):
        self.instance(model).save()

    def create(self, model):
        (self.instance(model) if model in (app.Cell, app.Price) else model(**self.fields(model))).save()

    def edit(self, model):
        found, change = self.loaded(model), self.change(model)
        vars(found).update(change)
        found.save(update_fields=list(change) if self.chance(0.5) else None)

    def update(self, model):
        some = model._base_manager.filter(pk__in=self.several(model._meta.pk))
        (some if self.chance(0.3) else self.one(model)).update(**self.change(model))

    def update_some(self, model):
        model._base_manager.filter(self.anchor(model)).update(**self.change(model))

    def rekey(self, model):
        field = model._meta.pk_fields[-1]
        self.one(model).update(**{field.attname: self.value(field)})

    def delete(self, model):
        self.loaded(model).delete() if self.chance(0.5) else self.one(model).only("pk").delete()

    def delete_some(self, model):
        model._base_manager.filter(self.anchor(model)).delete()

    def bulk_update(self, model):
        model._base_manager.bulk_update(
            [self.instance(model), self.instance(model)], list(self.change(model))
        )

    def bulk_create(self, model, **options):
        if not model._meta.parents or model._meta.proxy:
            rows = [self.instance(model), self.instance(model)]
            model._base_manager.bulk_create(rows, **options or {"ignore_conflicts": self.chance(0.7)})

    def upsert(self, model):
        unique = self.choice([each.name for each in columns_of(model) if each.unique] + ["pk"])
        target = [unique] if connection.features.supports_update_conflicts_with_target else None
        self.bulk_create(
            model, update_conflicts=True, update_fields=list(self.change(model)), unique_fields=target
        )

    def get_or_create(self, model):
        method = self.choice([model._base_manager.get_or_create, model._base_manager.update_or_create])
        method(pk=self.value(model._meta.pk), defaults=self.fields(model))

    def link(self, model):
        """Through a related manager: reverse, many-to-many or generic."""
        if many := [step for step in steps(model) if step.one_to_many or step.many_to_many]:
            step = self.choice(many)
            name = step.get_accessor_name() if step.auto_created else step.name
            manager, others = getattr(self.loaded(model), name), [self.loaded(step.related_model)]
            match self.choice(
                [each for each in ("add", "add", "set", "remove", "clear") if hasattr(manager, each)]
            ):
                case "add":
                    manager.add(*others)
                case "set":
                    manager.set(others)
                case "remove":
                    manager.remove(*others)
                case "clear":
                    manager.clear()

    def load(self, model):
        """As loaddata does."""
        for each in serializers.deserialize("json", serializers.serialize("json", [self.loaded(model)])):
            vars(each.object).update(self.fields(model))
            each.save()

    def raw(self, model):
        field, quote = self.choice(columns_of(model)), connection.ops.quote_name
        key = field.model._meta.pk_fields[-1]
        table = self.choice([quote, str])(field.model._meta.db_table)
        sql = f"UPDATE {table} SET {quote(field.column)} = %s WHERE {quote(key.column)} = %s"
        starts = ["", "/* why */ ", "-- why\n"] + ["WITH one AS (SELECT 1) "] * (connection.vendor != "mysql")
        rows = [
            [each.get_db_prep_save(self.value(each), connection) for each in (field, key)] for _ in range(2)
        ]
        with connection.cursor() as cursor:
            if self.chance(0.3):
                cursor.executemany(sql, rows)
            else:
                cursor.execute(self.choice(starts) + sql, rows[0])

    def empty(self, model):
        """As flush does, but for one table that nothing points at."""
        if not connection.in_atomic_block:  # MySQL would commit
            table = self.choice([app.Book.tags.through, app.Membership, app.Profile, app.Cell])._meta.db_table
            connection.ops.execute_sql_flush(
                connection.ops.sql_flush(no_style(), [table], reset_sequences=True)
            )
