import pytest
from django.apps import apps
from django.db import connection, models

from autocache_refs import RelatedCacheController
from autocache_refs.support.resets import reset
from tests.support.databases import ENGINE


class Lab:
    """Makes models and SQL objects that last for one test."""

    def __init__(self):
        self.models, self.undo = [], []

    def model(self, name, *, cached=True, create=True, table=None, **fields):
        meta = type(
            "Meta", (), {"app_label": "testapp", "db_table": table or f"lab_{name}", "managed": create}
        )
        controller = {"cache": RelatedCacheController()} if cached else {}
        body = {"__module__": __name__, "Meta": meta, "n": models.IntegerField(default=0), **controller}
        model = type(f"Lab{name.title()}", (models.Model,), body | fields)
        self.models.append(model)
        reset()
        if create:
            with connection.schema_editor() as editor:
                editor.create_model(model)
            self.undo.append(f"DROP TABLE {connection.ops.quote_name(model._meta.db_table)}")
        return model

    def sql(self, *statements, undo=None):
        with connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
        self.undo += [undo] if undo else []

    def view(self, name, query, *, cached=True, **fields):
        self.sql(f"CREATE VIEW lab_{name} AS {query}", undo=f"DROP VIEW lab_{name}")
        return self.model(name, create=False, cached=cached, **fields)

    def function(self, name, body):
        """Of no arguments. It returns 1."""
        kind = "LANGUAGE plpgsql AS $$ {} $$" if ENGINE == "postgresql" else "{}"
        self.sql(
            f"CREATE FUNCTION {name}() RETURNS int " + kind.format(f"BEGIN {body}; RETURN 1; END"),
            undo=f"DROP FUNCTION {name}",
        )

    def trigger_sql(self, when, table, body, returns="NEW"):
        name = f"lab_trigger_{len(self.undo)}"
        if ENGINE != "postgresql":
            self.undo.append(f"DROP TRIGGER IF EXISTS {name}")
            return [f"CREATE TRIGGER {name} {when} ON {table} FOR EACH ROW BEGIN {body}; END"]
        self.undo.append(f"DROP FUNCTION IF EXISTS {name} CASCADE")
        return [
            f"CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ "
            f"BEGIN {body}; RETURN {returns}; END $$",
            f"CREATE TRIGGER {name} {when} ON {table} FOR EACH ROW EXECUTE FUNCTION {name}()",
        ]

    def trigger(self, *args, **kwargs):
        self.sql(*self.trigger_sql(*args, **kwargs))

    def clear(self):
        for model in self.models:
            del apps.all_models["testapp"][model._meta.model_name]
        apps.clear_cache()
        reset()
        self.sql(*reversed(self.undo))


@pytest.fixture
def lab(on_redis):
    made = Lab()
    yield made
    made.clear()
