"""Schemas and databases beside the one in the settings."""

import sqlite3
from contextlib import closing

import pytest
from django.db import connection

from tests.catalogue.helpers import changing, outside_django, sparing

pytestmark = pytest.mark.databases

TABLES = [
    "CREATE TABLE lab_first (id int PRIMARY KEY, n int)",
    "CREATE TABLE lab_second (id int PRIMARY KEY, n int)",
    "INSERT INTO lab_first VALUES (1, 0)",
    "INSERT INTO lab_second VALUES (1, 0)",
    "CREATE VIEW lab_shown AS SELECT * FROM lab_first",
]
TRIGGER = """CREATE TRIGGER counting AFTER UPDATE ON lab_first
FOR EACH ROW BEGIN UPDATE lab_second SET n = n + 1; END"""


@pytest.fixture
def models(lab):
    return [lab.model(name, create=False) for name in ("first", "second", "shown")]


@pytest.mark.engine("mariadb")
@pytest.mark.parametrize("how", ["USE", "select_db"])
def test_each_database_that_is_used_has_its_own_catalogue(lab, models, how):
    first, second, shown = models
    home = connection.settings_dict["NAME"]
    for name, more in [(f"{home}_busy", [TRIGGER]), (f"{home}_quiet", [])]:
        outside_django([f"CREATE DATABASE {name}", f"USE {name}", *TABLES, *more])
        lab.undo.append(f"DROP DATABASE {name}")
    lab.undo.append(f"USE {home}")
    for n, name in enumerate(["quiet", "busy", "quiet", "busy"], 1):
        if how == "USE":
            lab.sql(f"USE {home}_{name}")
        else:
            connection.connection.select_db(f"{home}_{name}")
        shown.cache.get(1)  # the first sight of a view invalidates it
        with changing(shown), (changing if name == "busy" else sparing)(second):
            first.objects.filter(pk=1).update(n=n)


@pytest.mark.engine("sqlite")
def test_the_views_and_triggers_of_an_attached_database(lab, models, tmp_path):
    first, second, shown = models
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.executescript(";".join([*TABLES, TRIGGER]))
    lab.sql(f"ATTACH '{tmp_path / 'other'}' AS \"an other\"", undo='DETACH "an other"')
    with changing(shown), changing(second):
        first.objects.filter(pk=1).update(n=1)


@pytest.mark.engine("postgresql")
def test_a_schema_that_is_replaced_from_outside(lab, clock):
    model = lab.model("first", create=False)
    for n, schema in enumerate(["live", "staged"]):
        lab.sql(f"CREATE SCHEMA {schema}", f"CREATE TABLE {schema}.lab_first AS SELECT 1 AS id, {n} AS n")
    lab.undo.append("DROP SCHEMA IF EXISTS live, staged, former CASCADE")
    lab.sql("SET search_path = live, public", undo="RESET search_path")
    with changing(model):
        outside_django(["ALTER SCHEMA live RENAME TO former", "ALTER SCHEMA staged RENAME TO live"])
        clock.advance(60)
