from contextlib import ExitStack
from itertools import count

import dj_database_url
import psycopg
import pytest
from django.core.management import call_command
from django.db import connections
from django.test import override_settings

from autocache_refs.support.resets import reset
from tests.following.support import ALIAS, FollowerProcess, Outsider, Router
from tests.support.caches import django_redis, with_second
from tests.support.servers import RedisServer, missing
from torture.postgresql import PostgreSQLServer, programs


@pytest.fixture(scope="package")
def server():
    if programs() is None:
        missing("PostgreSQL's server is not installed")
    with PostgreSQLServer() as server:
        yield server


def administer(server, *statements):
    with psycopg.connect(server.url + "postgres", autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as redis:
        yield redis


@pytest.fixture(scope="module")
def site(server, redis, django_db_setup, django_db_blocker):
    """This process as a site that follows a new database, whose owner is no superuser."""
    if is_first := not hasattr(server, "migrated"):
        administer(server, "CREATE ROLE site LOGIN REPLICATION", f"CREATE DATABASE {ALIAS} OWNER site")
    else:
        administer(server, f"CREATE DATABASE {ALIAS} OWNER site TEMPLATE migrated")
    database = dj_database_url.parse(server.url + ALIAS) | {"USER": "site"}
    connections.settings[ALIAS] = connections.configure_settings({"default": database})["default"]
    routed = override_settings(DATABASE_ROUTERS=[Router()], CACHES=with_second(django_redis(redis.url)))
    with django_db_blocker.unblock(), routed:
        if is_first:
            Outsider(server).run('CREATE COLLATION "NOCASE" FROM "C"')  # the models chose SQLite's
            call_command("migrate", database=ALIAS, run_syncdb=True, verbosity=0)
            connections[ALIAS].close()
            administer(server, f"CREATE DATABASE migrated TEMPLATE {ALIAS}")
            server.migrated = True
        with override_settings(AUTOCACHE={"FOLLOW": [ALIAS], "SOCKET_TIMEOUT": 5}):
            yield
        connections[ALIAS].close()
    del connections[ALIAS], connections.settings[ALIAS]
    reset()
    slots = "SELECT pg_terminate_backend(active_pid, 10000) FROM pg_replication_slots"
    administer(server, slots, f"DROP DATABASE {ALIAS} WITH (FORCE)")


@pytest.fixture(scope="module")
def outside(server, site):
    return Outsider(server)


def starter(folder):
    with ExitStack() as cleanup:
        numbers = count()

        def start(**options):
            follower = FollowerProcess(folder / f"follower-{next(numbers)}.log", **options)
            cleanup.callback(lambda: (follower.kill(), print(follower.log.read_text())))
            return follower

        yield start


@pytest.fixture
def start_follower(site, tmp_path):
    yield from starter(tmp_path)


@pytest.fixture(scope="module")
def follower(site, tmp_path_factory):
    """One for a whole module."""
    for start in starter(tmp_path_factory.mktemp("follower")):
        yield start().wait_until("following")
