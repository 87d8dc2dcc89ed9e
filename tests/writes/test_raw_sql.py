"""SQL that the ORM did not write."""

import pytest
from django.db import connection, transaction
from django.db.models.sql import UpdateQuery

from autocache_refs.schema.names import Names
from autocache_refs.schema.tables import bare_name
from autocache_refs.writing.statements import classify
from tests.support.databases import only_on
from tests.support.factories import PersonFactory
from tests.support.oracle import row_agrees
from tests.support.queries import queries
from tests.testapp.models import Person, Secret, Unrelated

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]

SET = "SET age = 9"


def run(sql, *params):
    with connection.cursor() as cursor:
        cursor.execute(sql, *params)


@pytest.fixture
def person(each_store):
    person = PersonFactory()
    row_agrees(Person, person.pk)
    return person


@pytest.mark.parametrize(
    "sql",
    [
        f"UPDATE testapp_person {SET}",
        f"  \n/* SELECT */ -- SELECT\nupdate\ttestapp_person {SET};",
        f"UPDATE testapp_person {SET} WHERE name <> '; COMMIT'",
        *only_on("sqlite postgresql", f'UPDATE"testapp_person"{SET}'),
        *only_on("sqlite postgresql", f"UPDATE TESTAPP_PERSON {SET}"),
        *only_on("sqlite postgresql", f"WITH n AS (SELECT 1) UPDATE testapp_person {SET}"),
        *only_on("sqlite postgresql", f"UPDATE testapp_person {SET} RETURNING id"),
        *only_on("sqlite", f"UPDATE main.[testapp_person] {SET}"),
        *only_on("postgresql", f'UPDATE "public"."testapp_person" {SET}'),
        *only_on("postgresql", f"WITH n AS (UPDATE testapp_person {SET} RETURNING 1) SELECT * FROM n"),
        *only_on("postgresql", f"SELECT 1; UPDATE testapp_person {SET}"),
        *only_on("postgresql", f"BEGIN; UPDATE testapp_person {SET}; COMMIT"),
        *only_on("postgresql", f"EXPLAIN ANALYZE UPDATE testapp_person {SET}"),
        *only_on("postgresql", f"/* a /* nested */ SELECT */ UPDATE testapp_person {SET}"),
        *only_on("postgresql", f"DO $$ BEGIN EXECUTE 'UPDATE testapp_' || 'person {SET}'; END $$"),
        *only_on(
            "postgresql",
            f"MERGE INTO testapp_person USING (SELECT 1) s ON true WHEN MATCHED THEN UPDATE {SET}",
        ),
        *only_on("mariadb", f"# SELECT\nUPDATE `testapp_person` {SET}"),
        *only_on("mariadb", f"/*! UPDATE testapp_person {SET} */"),
        *only_on(
            "mariadb",
            pytest.param(
                f"SET STATEMENT max_statement_time=9 FOR UPDATE testapp_person {SET}",
                marks=pytest.mark.not_on_mysql("SET STATEMENT"),
            ),
        ),
    ],
)
def test_statement(person, sql):
    run(sql)
    assert Person.cache.get(person.pk).age == 9


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT * FROM testapp_person",
        "/* hint */ select replace(name, 'a', 'b') from testapp_person",
        "WITH n AS (SELECT id FROM testapp_person) SELECT * FROM n",
        "UPDATE testapp_unrelated SET text = 'x'",
        "DELETE FROM testapp_person_friends",
        *only_on("postgresql mariadb", "/* hint */ SELECT * FROM testapp_person FOR UPDATE"),
    ],
)
def test_a_statement_that_does_not_write_the_table_leaves_it_cached(person, sql):
    run(sql)
    Unrelated.objects.filter(pk__in=Person.objects.values("pk")).update(text="x")
    with queries(0):
        Person.cache.get(person.pk)


def test_executemany(person):
    with connection.cursor() as cursor:
        cursor.executemany("UPDATE testapp_person SET age = %s WHERE id = %s", iter([(9, person.pk)]))
    assert Person.cache.get(person.pk).age == 9


def test_compiled_sql_run_with_other_parameters(person):
    query = Person.objects.filter(pk=0).query.chain(UpdateQuery)
    query.add_update_values({"age": 9})
    sql, _ = query.get_compiler("default").as_sql()
    run(sql, (9, person.pk))
    assert Person.cache.get(person.pk).age == 9


def test_emptying_a_table():
    secret = Secret.objects.create(text="x")
    row_agrees(Secret, secret.pk)
    run("DELETE FROM testapp_secret" if connection.vendor == "sqlite" else "TRUNCATE testapp_secret")
    row_agrees(Secret, secret.pk)


@pytest.mark.not_on_mysql("RETURNING")
def test_returning_rows_can_still_be_fetched_and_the_cursor_reused():
    with connection.cursor() as cursor:
        cursor.execute("INSERT INTO testapp_secret (text) VALUES ('a'), ('b'), ('c') RETURNING text")
        assert (cursor.fetchone(), list(cursor.fetchmany(1)), list(cursor)) == (("a",), [("b",)], [("c",)])
        cursor.execute("SELECT COUNT(*) FROM testapp_secret")
        assert cursor.fetchone() == (3,)


def test_a_transaction_begun_in_sql(person, elsewhere):
    for ending, age in [("ROLLBACK", 0), ("COMMIT", 9)]:
        run("BEGIN")
        Person.objects.filter(pk=person.pk).update(age=9)
        assert Person.cache.get(person.pk).age == 9
        assert elsewhere(lambda: Person.cache.get(person.pk).age) == 0
        run(ending)
        assert elsewhere(lambda: Person.cache.get(person.pk).age) == age
        row_agrees(Person, person.pk)


def test_a_commit_in_sql_inside_atomic(person, elsewhere):
    with transaction.atomic():
        Person.objects.filter(pk=person.pk).update(age=9)
        run("COMMIT")
        assert elsewhere(lambda: Person.cache.get(person.pk).age) == 9
        Person.objects.filter(pk=person.pk).update(age=10)
    assert Person.cache.get(person.pk).age == 10


def copy_in(cursor):
    with cursor.copy("COPY testapp_secret (id, text) FROM STDIN") as copy:
        copy.write_row((9, "x"))


def composed(cursor):
    from psycopg import sql

    cursor.execute(sql.SQL("INSERT INTO {} VALUES (9, 'x')").format(sql.Identifier("testapp_secret")))


def streamed(cursor):
    assert list(cursor.stream("INSERT INTO testapp_secret VALUES (9, 'x') RETURNING id")) == [(9,)]


def function(cursor):
    body = "INSERT INTO testapp_secret VALUES (9, 'x')"
    cursor.execute(f"CREATE OR REPLACE FUNCTION plant() RETURNS void AS $$ {body} $$ LANGUAGE sql")
    row_agrees(Secret, 9)
    cursor.callproc("plant")


def procedure(cursor):
    cursor.execute("DROP PROCEDURE IF EXISTS plant")
    cursor.execute("CREATE PROCEDURE plant() INSERT INTO testapp_secret VALUES (9, 'x')")
    row_agrees(Secret, 9)
    cursor.execute("CALL plant()")


def implicit_commit(cursor):
    with transaction.atomic():
        Secret.objects.create(pk=9, text="x")
        cursor.execute("DROP TABLE IF EXISTS nothing_of_the_sort")
        transaction.set_rollback(True)


@pytest.mark.parametrize(
    "write",
    [
        *only_on("postgresql", copy_in, composed, streamed, function),
        *only_on(
            "postgresql mariadb", lambda cursor: cursor.execute(b"INSERT INTO testapp_secret VALUES (9, 'x')")
        ),
        *only_on("mariadb", procedure, implicit_commit),
        *only_on(
            "sqlite", lambda cursor: cursor.executescript("INSERT INTO testapp_secret VALUES (9, 'x');")
        ),
    ],
)
@pytest.mark.parametrize("debug", [False, True])
def test_driver_features(write, debug, settings):
    settings.DEBUG = debug
    row_agrees(Secret, 9)
    with connection.cursor() as cursor:
        write(cursor)
    assert Secret.cache.get(9).pk == 9


def test_a_cursor_has_only_its_drivers_methods():
    with connection.cursor() as cursor:
        assert hasattr(cursor, "copy") == (connection.vendor == "postgresql")
        assert not hasattr(cursor, "copy_expert")


@pytest.mark.parametrize(
    "sql", ["TRUNCATE a CASCADE", "DROP SCHEMA public CASCADE", "EXECUTE plan", "COMMIT PREPARED 'x'"]
)
def test_statements_that_reach_tables_they_do_not_name(sql):
    assert classify(sql).writes_anywhere


@pytest.mark.parametrize(
    ("db_table", "sql"),
    [
        ('we""ird', 'UPDATE "we""ird" SET n = 1'),
        ("we``ird", "UPDATE `we``ird` SET n = 1"),
        ("pct%%x", 'UPDATE "pct%x" SET n = 1'),
        ("pct%%x", 'UPDATE "pct%%x" SET n = %s'),
        ("x" * 70, f"UPDATE {'x' * 63} SET n = 1"),
        ("é" * 40, f"UPDATE {'é' * 31} SET n = 1"),
        ("ΟΔΟΣ", "update`ΟΔΟΣ`set n = 1"),  # where the sigma does not look like the last letter of a word
    ],
)
def test_a_table_with_an_odd_name_is_found(db_table, sql):
    name = bare_name(db_table)
    assert Names([name, "other", "an other"]).mentioned_in(sql) == {name}
