"""Each driver that Django's manual names, in a process of its own."""

import pytest

from tests.support.databases import only_on
from tests.testapp.models import Person

pytestmark = [pytest.mark.databases, pytest.mark.engine("postgresql", "mariadb")]

HELPERS = """
from tests.support.queries import queries

def cached():
    return Person.cache.get(1).age

def is_hit():
    cached()
    with queries() as seen:
        cached()
    return not seen

def write(age):
    Person.objects.filter(pk=1).update(age=age)

def send(sql):
    connection.connection.cursor().execute(sql)
"""
ATOMIC = ("block = transaction.atomic(); block.__enter__()", "block.__exit__(None, None, None)")
UNDO_ATOMIC = "transaction.set_rollback(True); block.__exit__(None, None, None)"
WAYS = [
    (*ATOMIC, UNDO_ATOMIC),
    ("send('BEGIN')", "send('COMMIT')", "send('ROLLBACK')"),
]
MYSQL = [
    ("send('START TRANSACTION')", "connection.connection.commit()", "connection.connection.rollback()"),
    (
        "send('SET autocommit = 0')",
        "send('SET autocommit = 1')",
        "send('ROLLBACK'); send('SET autocommit = 1')",
    ),
]
WITH_PSYCOPG2 = (
    "driver = connection.connection.__enter__()",
    "driver.__exit__(None, None, None)",
    "driver.__exit__(KeyError, KeyError(), None)",
)


@pytest.mark.parametrize(
    ("driver", "module", "ways"),
    [
        *only_on(
            "postgresql",
            ("psycopg2", "psycopg2", [WITH_PSYCOPG2]),
            ("server-side-binding", "psycopg", []),
            ("pool", "psycopg", []),
        ),
        *only_on(
            "mariadb",
            ("pymysql", "pymysql", MYSQL),
            ("connector", "mysql.connector", MYSQL),
            ("pure-connector", "mysql.connector.connection", MYSQL),
        ),
    ],
)
def test_a_driver(on_redis, spawn, driver, module, ways):
    Person.objects.create(pk=1, name="Ada", email="ada@example.org")
    site = spawn(TEST_DRIVER=driver)
    site(HELPERS)
    assert site("is_hit()")
    assert site("type(connection.connection).__module__").startswith(module)
    for age, (begin, commit, roll_back) in enumerate([*WAYS, *ways]):
        for ending, left in [(roll_back, age), (commit, age + 1)]:
            site("connection.close(); connection.ensure_connection()")
            site(f"{begin}; write({age + 1})")
            assert (site("cached()"), Person.cache.get(1).age) == (age + 1, age), begin
            site(f"{ending}; pass")
            assert (site("cached()"), Person.cache.get(1).age) == (left, left), ending
            assert site("is_hit()"), ending
    site("Person.objects.all().delete()")
    with pytest.raises(Person.DoesNotExist):
        Person.cache.get(1)
    site.exit()
