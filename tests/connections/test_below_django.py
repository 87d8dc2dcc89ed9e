"""A transaction that Django did not begin shares nothing uncommitted and leaves nothing stale."""

from contextlib import contextmanager, suppress

import pytest
from django.db import connection, transaction

from autocache_refs.support.resets import reset
from autocache_refs.writing.connection_state import state_of
from autocache_refs.writing.tracker import writers
from tests.support.databases import only_on
from tests.support.oracle import row_agrees
from tests.support.queries import queries
from tests.testapp.models import Person

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("each_store")]


@pytest.fixture
def person(each_store):
    person = Person.objects.create(name="Ada", email="ada@example.org")
    row_agrees(Person, person.pk)
    yield person
    connection.close()
    reset()


def age_of(person):
    return Person.cache.get(person.pk).age


def set_age(person, age):
    Person.objects.filter(pk=person.pk).update(age=age)


def send(sql):
    connection.connection.cursor().execute(sql)


@contextmanager
def sql_on_its_own_cursor(driver, commit):
    send("BEGIN")
    yield
    send("COMMIT" if commit else "ROLLBACK")


@contextmanager
def sql_on_the_cursor_inside_djangos(driver, commit):
    with connection.cursor() as cursor:
        cursor.cursor.execute("begin")
        yield
        cursor.cursor.execute("commit" if commit else "rollback")


@contextmanager
def its_commit_method(driver, commit):
    with connection.cursor() as cursor:
        cursor.execute("BEGIN")
    yield
    driver.commit() if commit else driver.rollback()


@contextmanager
def its_methods_inside_atomic(driver, commit):
    with transaction.atomic():
        yield
        driver.commit() if commit else driver.rollback()


@contextmanager
def block(driver, commit):
    with driver.transaction(force_rollback=not commit):
        yield


@contextmanager
def block_in_a_pipeline(driver, commit):
    with driver.pipeline(), driver.transaction(force_rollback=not commit):
        yield


@contextmanager
def pipeline(driver, commit):
    with suppress(connection.Database.DataError), driver.pipeline():
        yield
        driver.execute("SELECT 1" if commit else "SELECT 1 / 0")


@contextmanager
def its_autocommit_attribute(driver, commit):
    driver.autocommit = False
    yield
    driver.commit() if commit else driver.rollback()
    driver.autocommit = True


@contextmanager
def two_phase_methods(driver, commit):
    transaction.set_autocommit(False)
    driver.tpc_begin("order")
    yield
    driver.tpc_commit() if commit else driver.tpc_rollback()
    transaction.set_autocommit(True)


@contextmanager
def its_begin_method(driver, commit):
    driver.begin()
    yield
    driver.commit() if commit else driver.rollback()


@contextmanager
def its_autocommit_method(driver, commit):
    driver.autocommit(False)
    yield
    if not commit:
        driver.rollback()
    driver.autocommit(True)


@contextmanager
def xa(driver, commit):
    name = f"'{connection.settings_dict['NAME']}'"
    with connection.cursor() as cursor:
        cursor.execute(f"XA START {name}")
        yield
        for step in ("END", "PREPARE", "COMMIT" if commit else "ROLLBACK"):
            cursor.execute(f"XA {step} {name}")


@contextmanager
def with_statement(driver, commit):
    with suppress(KeyError), driver:
        driver.execute("BEGIN")
        yield
        if not commit:
            raise KeyError


@contextmanager
def its_isolation_level(driver, commit):
    driver.isolation_level = "DEFERRED"
    yield
    if not commit:
        driver.rollback()
    driver.isolation_level = None


@pytest.mark.parametrize("commit", [True, False])
@pytest.mark.parametrize(
    "begun",
    [
        sql_on_its_own_cursor,
        sql_on_the_cursor_inside_djangos,
        its_commit_method,
        its_methods_inside_atomic,
        *only_on(
            "postgresql", block, block_in_a_pipeline, pipeline, its_autocommit_attribute, two_phase_methods
        ),
        *only_on("mariadb", its_begin_method, its_autocommit_method, xa),
        *only_on("sqlite", with_statement, its_isolation_level),
    ],
)
def test_a_transaction(person, elsewhere, begun, commit):
    with begun(connection.connection, commit):
        set_age(person, 9)
        assert writers
        assert (age_of(person), age_of(person)) == (9, 9)
        assert elsewhere(lambda: (age_of(person), age_of(person))) == (0, 0)
    assert elsewhere(lambda: age_of(person)) == (9 if commit else 0)
    set_age(Person(pk=0), 1)  # any statement, for an ending that could not be seen
    row_agrees(Person, person.pk)
    assert not writers


@pytest.mark.engine("postgresql")
def test_a_block_has_its_private_layer_and_an_inner_one_rolls_it_back(person):
    with connection.connection.transaction():
        set_age(person, 1)
        with queries(1):
            assert (age_of(person), age_of(person)) == (1, 1)
        with connection.connection.transaction(force_rollback=True):
            set_age(person, 2)
            assert age_of(person) == 2
        assert age_of(person) == 1
    assert age_of(person) == 1


@pytest.mark.engine("postgresql")
def test_a_pipeline_that_commits_half_way(person, elsewhere):
    with connection.connection.pipeline() as opened:
        reset()  # so that all the bookkeeping happens inside it
        for age in (1, 2):
            set_age(person, age)
            assert age_of(person) == age
            assert elsewhere(lambda: age_of(person)) == age - 1
            opened.sync()
            assert elsewhere(lambda: age_of(person)) == age
    row_agrees(Person, person.pk)


@pytest.mark.engine("postgresql")
def test_a_transaction_that_not_even_the_driver_saw(person, elsewhere):
    pgconn = connection.connection.pgconn
    pgconn.exec_(b"BEGIN")
    set_age(person, 9)
    assert (age_of(person), elsewhere(lambda: age_of(person))) == (9, 0)
    pgconn.exec_(b"COMMIT")
    assert elsewhere(lambda: age_of(person)) == 9
    row_agrees(Person, person.pk)


@pytest.mark.engine("postgresql", "mariadb")
def test_state_that_is_set_on_the_driver(person):
    assert state_of(connection) == ""
    send("SET search_path = acme" if connection.vendor == "postgresql" else "SET @shop = 'acme'")
    assert "acme" in state_of(connection)


@pytest.mark.engine("postgresql")
def test_a_wrapper_is_caught_setting_state_with_sql_from_elsewhere(person):
    statements = ["SET app.shop = 'acme'"]

    def prepare(execute, sql, params, many, context):
        execute(statements[0], None, False, context)
        return execute(sql, params, many, context)

    with queries(), connection.execute_wrapper(prepare):
        Person.objects.count()
        assert state_of(connection) is None
    with queries():
        assert "acme" in state_of(connection)
