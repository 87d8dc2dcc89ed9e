"""Tenants that the connection's state tells apart get their own rows, with no set-up."""

import pytest
from asgiref.sync import async_to_sync
from django.db import connection, transaction

from autocache_refs.support.resets import reset
from tests.support.oracle import row_agrees
from tests.support.queries import queries
from tests.testapp.models import Person

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("each_store")]
postgresql = pytest.mark.engine("postgresql")
PEOPLE = Person._meta.db_table


def run(*statements):
    with connection.cursor() as cursor:
        for sql in statements:
            cursor.execute(sql)


def name():
    return Person.cache.get(1).name


@pytest.fixture(autouse=True)
def ordinary(each_store):
    Person.objects.create(pk=1, name="ordinary", email="a@example.org")
    row_agrees(Person, 1)
    yield
    connection.close()
    reset()


@pytest.fixture
def schemas(ordinary):
    for schema in ("acme", "globex"):
        run(
            f"CREATE SCHEMA {schema}",
            f"CREATE TABLE {schema}.{PEOPLE} AS SELECT * FROM {PEOPLE}",
            f"UPDATE {schema}.{PEOPLE} SET name = '{schema}'",
        )
    yield
    connection.close()
    run("DROP SCHEMA IF EXISTS acme, globex, former, archived CASCADE")


@postgresql
def test_each_schema_has_its_own_entries(schemas, elsewhere):
    for expected in (1, 0):
        for schema in ("acme", "globex"):
            run(f"SET search_path = {schema}, public")
            with queries(expected):
                assert name() == async_to_sync(Person.cache.aget)(1).name == schema
            assert elsewhere(name) == "ordinary"


@postgresql
def test_a_delete_leaves_other_tenants_their_rows(schemas):
    with transaction.atomic():
        run("SET LOCAL search_path = acme")
        Person.objects.filter(pk=1)._raw_delete("default")
    assert name() == "ordinary"
    run("SET search_path = acme")
    row_agrees(Person, 1)


@postgresql
@pytest.mark.parametrize(
    ("change", "found"),
    [
        (["ALTER SCHEMA acme RENAME TO archived", "ALTER SCHEMA globex RENAME TO acme"], "globex"),
        (["DROP SCHEMA acme CASCADE"], "ordinary"),
        (
            [f"ALTER TABLE acme.{PEOPLE} RENAME TO gone", f"ALTER TABLE globex.{PEOPLE} SET SCHEMA acme"],
            "globex",
        ),
        (["CREATE SCHEMA former", f"SELECT * INTO former.{PEOPLE} FROM globex.{PEOPLE}"], "globex"),
    ],
)
def test_a_schema_or_table_that_is_replaced(schemas, elsewhere, change, found):
    run("SET search_path = former, acme, public")
    assert name() == name() == "acme"
    elsewhere(lambda: run(*change))
    assert name() == found


@postgresql
def test_row_level_security():
    run(
        f"ALTER TABLE {PEOPLE} ENABLE ROW LEVEL SECURITY",
        f"CREATE POLICY own ON {PEOPLE} USING (name = current_setting('app.user_name'))",
    )
    try:
        for _ in range(2):
            for user, sees in [("ordinary", True), ("stranger", False)]:
                with transaction.atomic():
                    run(
                        "SET LOCAL ROLE pg_read_all_data",
                        f"SELECT set_config('app.user_name', '{user}', true)",
                    )
                    assert Person.objects.exists() == sees
                    row_agrees(Person, 1, then_hit=False)
            assert name() == "ordinary"
    finally:
        run(f"DROP POLICY own ON {PEOPLE}", f"ALTER TABLE {PEOPLE} DISABLE ROW LEVEL SECURITY")


@pytest.mark.engine("mariadb")
def test_another_database_on_the_same_connection(elsewhere):
    other = f"{connection.settings_dict['NAME']}_tenant"
    run(f"CREATE DATABASE {other}", f"CREATE TABLE {other}.{PEOPLE} AS SELECT * FROM {PEOPLE}")
    try:
        run(f"UPDATE {other}.{PEOPLE} SET name = 'tenant'")
        assert name() == "ordinary"
        run(f"USE {other}")
        row_agrees(Person, 1)
        assert (name(), elsewhere(name)) == ("tenant", "ordinary")
    finally:
        run(f"DROP DATABASE {other}")


def test_a_temporary_table_is_nobody_elses(elsewhere):
    run(f"CREATE TEMPORARY TABLE {PEOPLE} AS SELECT * FROM {PEOPLE}")
    Person.objects.update(name="temporary")
    for _ in range(2):
        assert (name(), elsewhere(name)) == ("temporary", "ordinary")


@postgresql
def test_django_tenants(schemas, spawn):
    site = spawn(TEST_DRIVER="django-tenants")
    site("from tests.support.queries import queries")
    for schema, expected in [("acme", "acme"), ("public", "ordinary"), ("globex", "globex")] * 2:
        site(f"connection.set_schema({schema!r})")
        assert site("Person.cache.get(1).name, Person.objects.get().name") == [expected] * 2
        site("with queries(0): Person.cache.get(1)")
    site("Person.objects.update(name='renamed')")
    assert site("Person.cache.get(1).name") == "renamed"
    site.exit()
