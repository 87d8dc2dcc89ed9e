import gc
import json
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.apps import apps
from django.conf import settings as django_settings
from django.core.cache import caches, close_caches
from django.core.management import call_command
from django.core.signals import request_finished
from django.db import connections, transaction
from django.test.utils import setup_databases, teardown_databases
from django_valkey.base import close_async_caches

import autocache_refs.store.redis.store  # noqa: F401  (so that `clock` finds it, and it never imports a fake)
from autocache_refs.support import scopes
from autocache_refs.support.resets import reset
from autocache_refs.writing import connection_state, recovery
from tests.support import databases
from tests.support.caches import BACKENDS, CACHE_TABLE, caches_for, django_redis, with_second
from tests.support.clock import Clock
from tests.support.processes import Process
from tests.support.servers import MemcachedServer, RedisServer, missing

# Importing django-valkey adds an async receiver, with which no later test could finish a request
# beside Playwright's event loop.
request_finished.disconnect(close_async_caches)
request_finished.connect(close_caches)

migrated_tables = {}  # by alias


def pytest_report_header():
    return f"database: {databases.ENGINE}"


def pytest_collection_modifyitems(config, items):
    """A test for one engine belongs to that engine's run, and is not a skip in the others."""
    engines = {item: item.get_closest_marker("engine") for item in items}
    others = [item for item, marker in engines.items() if marker and databases.ENGINE not in marker.args]
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item not in others]


def pytest_collection_finish():
    gc.freeze()  # or every full pass of the garbage collector walks all that was imported


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    if reason := databases.unavailable():
        missing(reason)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    if (marker := item.get_closest_marker("not_on_mysql")) and databases.is_mysql():
        pytest.skip(f"MySQL has no {marker.args[0]}")


@pytest.fixture(scope="session")
def django_db_setup(django_test_environment, django_db_blocker):
    django_settings.RUN_DIR.mkdir(exist_ok=True)
    with django_db_blocker.unblock():
        created = setup_databases(verbosity=0, interactive=False, serialized_aliases=())
        call_command("createcachetable", CACHE_TABLE, verbosity=0)
        for each in connections.all():
            if each.vendor == "postgresql":
                each.cursor().execute("ANALYZE")  # or it plans its catalogue queries for an empty database
            migrated_tables[each.alias] = set(each.introspection.table_names())
    yield
    with django_db_blocker.unblock():
        teardown_databases(created, verbosity=0)
    shutil.rmtree(django_settings.RUN_DIR)


def empty_tables(connection):
    kept = {"django_content_type", "auth_permission"}
    tables = {model._meta.db_table for model in apps.get_models(include_auto_created=True)} - kept
    tables = sorted(tables & migrated_tables[connection.alias])
    quote = connection.ops.quote_name
    with connection.cursor() as cursor:
        cursor.execute("SELECT " + ", ".join(f"EXISTS (SELECT 1 FROM {quote(table)})" for table in tables))
        used = [table for table, has_rows in zip(tables, cursor.fetchone(), strict=True) if has_rows]
        with connection.constraint_checks_disabled(), transaction.atomic(connection.alias):
            for table in used:
                cursor.execute(f"DELETE FROM {quote(table)}")


@pytest.fixture
def committed(django_db_setup, django_db_blocker):
    """Database access with real commits: `transactional_db` without the cost of a flush."""
    with django_db_blocker.unblock():
        connections["default"].ensure_connection()  # for tests that go straight to the driver
        yield
        for alias in ("default", "other"):
            if connections[alias].connection is not None or alias == "default":
                empty_tables(connections[alias])


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="session")
def memcached_server():
    with MemcachedServer() as server:
        yield server


@pytest.fixture
def use_cache(request, committed, settings):
    """Switch to an empty cache: one of BACKENDS by name, or a CACHES dict."""

    def use(choice):
        settings.CACHES = caches_for(choice, request.getfixturevalue) if isinstance(choice, str) else choice
        if isinstance(choice, str):
            caches["default"].clear()

    return use


# Only the database backend depends on the engine, so the other engines leave out the look-alikes.
@pytest.fixture(params=BACKENDS if databases.ENGINE == "sqlite" else ["locmem", "database", "django-redis"])
def any_cache(request, use_cache):
    use_cache(request.param)
    return request.param


@pytest.fixture(params=["locmem", "django-redis"])
def each_store(request, use_cache):
    """One backend for the generic store, and one for the Redis store with its local tier."""
    use_cache(request.param)
    return request.param


@pytest.fixture
def on_redis(use_cache, redis_server):
    use_cache("django-redis")
    return redis_server


@pytest.fixture
def configure(settings):
    """Change keys of the AUTOCACHE setting."""

    def change(**values):
        settings.AUTOCACHE = {**settings.AUTOCACHE, **values}

    return change


@pytest.fixture
def child_env(settings):
    """The environment in which a child process shares this test's databases, cache and settings."""
    return lambda: {
        **os.environ,
        "DJANGO_SETTINGS_MODULE": "tests.settings",
        "TEST_CACHES": json.dumps(settings.CACHES),
        "TEST_AUTOCACHE": json.dumps(settings.AUTOCACHE),
    }


@pytest.fixture
def elsewhere(committed):
    """Call a function on another thread, and so on another connection, and return its result."""
    with ThreadPoolExecutor(1) as thread:
        yield lambda function: thread.submit(function).result(timeout=30)
        thread.submit(connections.close_all).result()


@pytest.fixture
def clock(monkeypatch):
    """`clock.advance(seconds)` moves this process's clocks, and no server's."""
    fake = Clock()
    for module in [time, *(each for name, each in sys.modules.items() if name.startswith("autocache_refs"))]:
        for name, real in Clock.REAL.items():
            if getattr(module, name, None) is real:
                monkeypatch.setattr(module, name, getattr(fake, name))
    yield fake
    reset()


@pytest.fixture
def spawn(committed, child_env):
    """Start other processes of the same site."""
    started = []

    def start(count=None, **env):
        new = [Process({**child_env(), **env}) for _ in range(count or 1)]
        started.extend(new)
        return new if count else new[0]

    yield start
    for process in started:
        process.kill()


@pytest.fixture
def own_redis(use_cache, tmp_path):
    """A server that the test may stop."""
    with RedisServer(tmp_path / "redis") as server:
        use_cache(with_second(django_redis(server.url)))
        yield server


@pytest.fixture(autouse=True)
def leave_nothing_behind():
    """Files run in any order, so no test inherits a debt, an open request, or a connection's state."""
    yield
    recovery._ledgers.clear()
    scopes.end_request()  # a streamed response ends it only when it is closed
    used = [each for each in connections.all(initialized_only=True) if not each.in_atomic_block]
    if altered := [each for each in used if connection_state._unusual.get(each.alias)]:
        for each in altered:
            each.close()
            connection_state._unusual[each.alias].clear()
        reset()
