"""Routers, replicas and tenants."""

import gc
import glob
import os
import shutil
import subprocess
import tempfile
import weakref

import pytest
from django.apps import apps
from django.db import connections, transaction
from django.db.migrations.state import ProjectState

from autocache_refs.support.resets import reset
from tests.faults.helpers import age_of, set_age
from tests.support.caches import with_second
from tests.support.factories import PersonFactory
from tests.support.oracle import row_agrees
from tests.support.queries import queries
from tests.support.servers import free_port, missing, wait_for
from tests.support.tenants import as_tenant
from tests.testapp.models import Book, Person, tenant

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


class TenantRouter:
    def db_for_read(self, model, **hints):
        return {"a": "default", "b": "other"}[tenant.get()]

    db_for_write = db_for_read


def test_tenants_by_database(settings):
    settings.DATABASE_ROUTERS = [TenantRouter()]
    for name in "ab":
        with as_tenant(name):
            Book.objects.create(title=name, author=PersonFactory(pk=1, name=name))
    for name in "abab":
        with as_tenant(name):
            person = Person.cache.get(1)
            assert (person.name, person.cache.books[0].title) == (name, name)
            row_agrees(Person, 1)
    Person.objects.using("other").update(age=3)
    with queries(0):
        assert Person.cache.get(1).age == 0
    with as_tenant("b"):
        assert Person.cache.get(1).age == 3


def test_using_and_instances_from_another_database():
    here, there = PersonFactory(pk=1, name="here"), Person.objects.using("other").create(pk=1, name="there")
    there.books.create()
    assert (Person.cache.get(1).name, Person.cache.using("other").get(1).name) == ("here", "there")
    assert (len(here.cache.books), len(there.cache.books)) == (0, 1)
    with queries(0, "other"):
        assert there.cache.books[0].cache.author._state.db == "other"


@pytest.fixture
def add_alias():
    added = []

    def add(alias, settings):
        connections.settings[alias] = {name: value for name, value in settings.items() if name != "TEST"}
        added.append(alias)
        reset()

    yield add
    for alias in added:
        connections[alias].close()
        del connections[alias], connections.settings[alias]
    reset()


def test_two_aliases_of_one_database_invalidate_each_other(add_alias):
    add_alias("direct", connections.settings["default"])
    person = PersonFactory(age=0)
    assert age_of(person) == Person.cache.using("direct").get(person.pk).age == 0
    Person.objects.using("direct").filter(pk=person.pk).update(age=1)
    assert age_of(person) == 1
    set_age(person, 2)
    assert Person.cache.using("direct").get(person.pk).age == 2


def test_another_database_under_the_same_alias_is_not_served_its_entries(spawn):
    """As with a test database and the development database, or two parallel workers."""
    PersonFactory(pk=1, name="here")
    Person.objects.using("other").create(pk=1, name="there")
    process = spawn()
    process(f"connection.settings_dict['NAME'] = {connections.settings['other']['NAME']!r}")
    for _ in range(2):
        assert (Person.cache.get(1).name, process("Person.cache.get(1).name")) == ("here", "there")


def test_tenants_by_key_function(settings):
    function = "tests.support.tenants.key_function"
    settings.CACHES = with_second({**settings.CACHES["default"], "KEY_FUNCTION": function})
    person = PersonFactory(age=0)
    for age in (0, 1):
        set_age(person, age)  # a table that tenants share, written as one of them
        for name in "ab":
            with as_tenant(name), queries(1):
                assert age_of(person) == age_of(person) == age


def test_migration_models_are_not_kept_alive():
    model = ProjectState.from_apps(apps).apps.get_model("testapp", "Person")
    model.objects.create(pk=1).save()
    model.objects.filter(pk=1).update(age=1)
    reference = weakref.ref(model)
    del model
    for _ in range(2):
        for cached in (type(apps).get_models, type(apps).get_swappable_settings_name):
            cached.cache_clear()  # Django's own
        gc.collect()
    assert reference() is None


@pytest.fixture(scope="module")
def replicated():
    """The ports of a PostgreSQL primary and its streaming replica."""
    found = sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb")) or [shutil.which("initdb")]
    if not found[-1]:
        missing("PostgreSQL's initdb is not installed")
    programs, folder, ports = os.path.dirname(found[-1]), tempfile.mkdtemp(), (free_port(), free_port())
    user = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
    if user:
        shutil.chown(folder, "postgres")

    def run(program, *arguments, check=True):
        subprocess.run(
            [f"{programs}/{program}", *arguments], cwd=folder, check=check, capture_output=True, **user
        )

    def start(name, port):
        options = f"-p {port} -k {folder} -h 127.0.0.1 -c fsync=off"
        run("pg_ctl", "start", "-w", "-D", name, "-l", f"{name}.log", "-o", options)

    try:
        run("initdb", "-D", "primary", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync")
        start("primary", ports[0])
        source = ["-h", "127.0.0.1", "-p", str(ports[0]), "-U", "postgres"]
        run("pg_basebackup", *source, "-D", "replica", "-R", "-c", "fast", "--no-sync")
        start("replica", ports[1])
        yield ports
    finally:
        for name in ("replica", "primary"):
            run("pg_ctl", "stop", "-m", "immediate", "-D", name, check=False)
        shutil.rmtree(folder)


class ReplicaRouter:
    def db_for_read(self, model, **hints):
        return "replica"

    def db_for_write(self, model, **hints):
        return "primary"

    def allow_relation(self, *args, **hints):
        return True


@pytest.fixture
def lagging(replicated, add_alias):
    """A person who is 1 on the primary, and still 0 on the replica."""
    for alias, port in zip(("primary", "replica"), replicated, strict=True):
        server = {"HOST": "127.0.0.1", "PORT": port, "NAME": "postgres", "USER": "postgres", "PASSWORD": ""}
        add_alias(alias, {**connections.settings["default"], **server})

    def on_replica(sql):
        with connections["replica"].cursor() as cursor:
            cursor.execute(sql)
            return cursor.fetchone()[0]

    if "testapp_person" not in connections["primary"].introspection.table_names():
        with connections["primary"].schema_editor() as editor:
            for name in ("Person", "Publisher", "Tag", "Book"):
                editor.create_model(apps.get_model("testapp", name))
        wait_for(lambda: on_replica("SELECT to_regclass('testapp_book')"))
    person = Person.objects.using("primary").create(age=0)
    wait_for(Person.objects.using("replica").filter(pk=person.pk).exists)
    on_replica("SELECT pg_wal_replay_pause()")
    wait_for(lambda: on_replica("SELECT pg_get_wal_replay_pause_state()") == "paused")
    Person.objects.using("primary").filter(pk=person.pk).update(age=1)
    person.books.create()
    assert Person.objects.using("replica").get(pk=person.pk).age == 0
    yield person
    on_replica("SELECT pg_wal_replay_resume()")


@pytest.mark.engine("postgresql")
def test_fills_come_from_the_primary_while_the_replica_lags(lagging, settings):
    settings.DATABASE_ROUTERS = [ReplicaRouter()]
    for expected in (2, 0):
        with queries(expected, "primary"), queries(0, "replica"):
            found = Person.cache.get(lagging.pk)
            assert (found.age, found._state.db, len(found.cache.books)) == (1, "replica", 1)
    set_age(lagging, 2)
    assert age_of(lagging) == 2


@pytest.mark.engine("postgresql")
def test_a_replica_named_in_settings_shares_its_primarys_entries(lagging, configure):
    configure(REPLICAS={"replica": "primary"})
    Person.cache.using("primary").get(lagging.pk)
    with queries(0, "primary"), queries(0, "replica"):
        assert Person.cache.using("replica").get(lagging.pk).age == 1


@pytest.mark.engine("postgresql")
def test_a_replica_that_nothing_names_is_not_filled_from(lagging, caplog):
    with queries(2, "replica"):
        assert [Person.cache.using("replica").get(lagging.pk).age for _ in range(2)] == [0, 0]
    assert "AUTOCACHE['REPLICAS']" in caplog.text


class ReadsOnlyRouter:
    def db_for_read(self, model, **hints):
        return "other"


class ForbiddingRouter:
    def db_for_write(self, model, **hints):
        raise PermissionError


def test_a_router_that_does_not_say_where_writes_go(settings, configure, caplog):
    PersonFactory(pk=1, name="default"), Person.objects.using("other").create(pk=1, name="other")
    settings.DATABASE_ROUTERS = [ReadsOnlyRouter()]
    assert Person.cache.get(1).name == "other"
    assert "no router says whether 'other' is a replica" in caplog.text
    configure(REPLICAS={"other": "default"})
    assert Person.cache.get(1).name == "default"


def test_a_router_that_forbids_writes(settings):
    person = PersonFactory()
    settings.DATABASE_ROUTERS = [ForbiddingRouter()]
    row_agrees(Person, person.pk)


def test_an_instance_that_is_falsy_reads_its_own_database(monkeypatch):
    PersonFactory(pk=1)
    there = Person.objects.using("other").create(pk=1)
    book = there.books.create()
    monkeypatch.setattr(Person, "__bool__", lambda self: False, raising=False)
    assert there.cache.books == [book]


@pytest.fixture
def pool_of_one():
    connection = connections["default"]
    connection.close()
    connection.settings_dict["OPTIONS"]["pool"] = {"min_size": 1, "max_size": 1, "timeout": 5}
    yield connection.pool
    connection.close()
    connection.close_pool()
    del connection.settings_dict["OPTIONS"]["pool"]


@pytest.mark.engine("postgresql")
def test_a_transaction_needs_no_second_connection(pool_of_one):
    person = PersonFactory()
    with transaction.atomic():
        row_agrees(Person, person.pk)
    assert pool_of_one.get_stats()["requests_num"] == 1
