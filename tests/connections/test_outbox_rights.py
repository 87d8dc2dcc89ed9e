"""A role that cannot use the outbox is told so, and is never stale."""

import pytest
from django.core import checks
from django.db import connection, transaction

from autocache_refs.writing import outbox
from autocache_refs.writing.outbox_access import TABLE
from tests.operations.helpers import outside_django
from tests.support.oracle import row_agrees
from tests.support.queries import queries
from tests.support.roles import role_granted
from tests.testapp.models import Person

pytestmark = [pytest.mark.databases, pytest.mark.engine("postgresql", "mariadb")]
PEOPLE = Person._meta.db_table
ALL = "SELECT, INSERT, UPDATE, DELETE"


@pytest.fixture
def person(on_redis):
    person = Person.objects.create(name="Ada", email="ada@example.org")
    row_agrees(Person, person.pk)
    return person


def run(*statements):
    for sql in statements:
        outside_django(sql)


def role_with(on_people, on_outbox):
    wanted = {PEOPLE: on_people, TABLE: on_outbox}
    return role_granted(*(f"{rights} ON {table}" for table, rights in wanted.items() if rights))


def write_during_an_outage():
    outside_django(f"UPDATE {PEOPLE} SET age = 9")
    assert outbox.record(connection, "default", [PEOPLE], in_transaction=False)


def warnings():
    found = checks.run_checks(tags=[checks.Tags.database], databases=["default"])
    return [each for each in found if each.id == "autocache_refs.W020"]


@pytest.mark.parametrize(
    ("on_people", "on_outbox", "lacking"),
    [
        ("SELECT", "", "SELECT"),
        (ALL, "INSERT, DELETE", "SELECT"),
        ("SELECT, UPDATE", "SELECT, DELETE", "INSERT"),
    ],
)
def test_without_the_rights_nothing_is_cached(person, caplog, on_people, on_outbox, lacking):
    write_during_an_outage()
    with role_with(on_people, on_outbox):
        with transaction.atomic():
            assert Person.cache.get(person.pk).age == Person.objects.get().age == 9
        with queries(1):
            assert Person.cache.get(person.pk).age == 9
        assert f"GRANT {lacking}" in caplog.text
        [warning] = warnings()
        assert "nothing is cached" in warning.msg
        assert f"GRANT {lacking}" in warning.hint


@pytest.mark.parametrize(("on_people", "on_outbox"), [("SELECT", "SELECT"), (ALL, "SELECT, INSERT, DELETE")])
def test_with_enough_rights_it_caches(person, on_people, on_outbox):
    write_during_an_outage()
    with role_with(on_people, on_outbox):
        row_agrees(Person, person.pk)
        assert not warnings()


def test_without_delete_it_caches_and_warns(person, caplog):
    write_during_an_outage()
    with role_with(ALL, "SELECT, INSERT"):
        row_agrees(Person, person.pk)
        assert "GRANT DELETE" in caplog.text
        assert "GRANT DELETE" in warnings()[0].hint


def test_a_record_that_is_refused_does_not_break_the_transaction(person, caplog):
    with role_with(ALL, "SELECT"), transaction.atomic():
        assert not outbox.record(connection, "default", [PEOPLE], in_transaction=True)
        assert Person.objects.update(age=9) == 1
    assert "GRANT INSERT" in caplog.text


def test_it_is_found_from_a_tenant_that_cannot_see_it(person):
    run("SET search_path = acme" if connection.vendor == "postgresql" else "USE information_schema")
    try:
        assert outbox.record(connection, "default", [PEOPLE], in_transaction=False)
        ids, tables = outbox.read(connection, "default", in_transaction=False)
        assert tables == [PEOPLE]
        outbox.delete(connection, ids)
        assert outbox.read(connection, "default", in_transaction=False) == ([], [])
    finally:
        connection.close()


@pytest.mark.engine("postgresql")
def test_tenants_that_each_have_one_all_use_the_same(person):
    run(
        "CREATE SCHEMA acme",
        f"CREATE TABLE acme.{TABLE} (LIKE {TABLE} INCLUDING ALL)",
        "SET search_path = acme",
    )
    try:
        assert outbox.record(connection, "default", [PEOPLE], in_transaction=False)
        connection.close()
        assert outbox.read(connection, "default", in_transaction=False)[1] == [PEOPLE]
    finally:
        run("DROP SCHEMA acme CASCADE")
        connection.close()
