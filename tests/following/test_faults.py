"""Without a follower that is keeping up, the site runs on the database and says why."""

import os
import signal
import sys
import time
from importlib.util import find_spec

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import connections, transaction
from django.test import RequestFactory
from prometheus_client import CollectorRegistry

from autocache_refs.models import PendingInvalidation
from autocache_refs.prometheus import AutocacheCollector
from tests.following.support import ALIAS, cached, is_hit, verdict
from tests.support.caches import CACHE_TABLE, caches_for
from tests.support.servers import missing, wait_for
from tests.testapp.models import Person, Tag


@pytest.fixture
def ann(site, redis, settings):
    redis.client.flushall()
    settings.AUTOCACHE = settings.AUTOCACHE  # as a new process
    return Person.objects.create(name="old")


def name_of(person):
    return lambda: Person.cache.get(pk=person.pk).name


def rename(outside, person, name):
    outside.run("UPDATE testapp_person SET name = %s WHERE id = %s", [name, person.pk])


def metric(name, **labels):
    registry = CollectorRegistry()
    registry.register(AutocacheCollector())
    return registry.get_sample_value(name, {"backend": "default", "database": ALIAS, **labels})


def dashboard():
    request = RequestFactory().get("/")
    request.user = User(is_superuser=True, is_staff=True)
    page = admin.site.get_model_admin(PendingInvalidation).changelist_view(request)
    return page.render().content.decode()


def test_from_no_follower_to_one_that_is_stopped(ann, outside, start_follower, caplog):
    read = name_of(ann)
    assert not any(map(is_hit, [read] * 3))
    assert "No follower has reached this cache. Run `manage.py autocache follow`." in caplog.text
    assert (metric("autocache_follower_up"), metric("autocache_follower_state", state="absent")) == (0, 1)
    assert '<dd class="autocache-bad">absent</dd>' in dashboard()
    assert "go to the database. No follower has reached this cache." in dashboard()

    follower = start_follower().wait_until("following")
    assert cached(read) == "old"
    assert metric("autocache_follower_up") == 1
    assert outside.run("SELECT temporary FROM pg_replication_slots") == [(True,)]

    follower.send(signal.SIGTERM)
    assert follower.popen.wait(20) == 0
    assert verdict().state == "stopped"
    wait_for(lambda: not outside.run("SELECT 1 FROM pg_replication_slots"))


def test_a_hung_follower_its_standby_and_then_none(ann, outside, start_follower, caplog):
    read, first = name_of(ann), start_follower().wait_until("following")
    second = start_follower().wait_until("standing by")
    assert cached(read) == "old"
    second.send(signal.SIGSTOP)
    with transaction.atomic(ALIAS):  # one with a snapshot looks for undelivered invalidations only once
        connections[ALIAS].cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        first.send(signal.SIGSTOP)
        rename(outside, ann, "new")
        time.sleep(4.1)  # the promise is about time
        assert not is_hit(read)
    assert read() == "new"
    assert "The follower is dead, hung, behind or cut off" in caplog.text
    assert metric("autocache_follower_state", state="expired") == 1

    second.send(signal.SIGCONT)
    second.wait_until("following")  # once the server has dropped the silent one's slot
    assert cached(read) == "new"
    first.send(signal.SIGCONT)
    first.wait_until("standing by")
    wait_for(lambda: verdict().trusted)

    second.kill()
    rename(outside, ann, "newer")
    first.wait_until("following")
    wait_for(lambda: cached(read) == "newer")


def test_it_outlasts_both_servers(ann, outside, start_follower, server, redis):
    read, follower = name_of(ann), start_follower().wait_until("following")
    for number, fault in enumerate([redis.client.flushall, lambda: (redis.kill(), redis.start())]):
        cached(read)
        fault()
        rename(outside, ann, str(number))
        wait_for(lambda number=number: cached(read) == str(number) and verdict().trusted)

    connections[ALIAS].close()
    server.stop()
    follower.wait_until("disconnected")
    follower.send(signal.SIGSTOP)
    server.start()
    rename(outside, ann, "unheard")
    assert "cut off from the database" in verdict().reason
    follower.send(signal.SIGCONT)
    follower.wait_until("following")
    wait_for(lambda: cached(read) == "unheard")

    outside.run("DROP PUBLICATION autocache")
    rename(outside, ann, "unpublished")
    wait_for(lambda: cached(read) == "unpublished")


BROKEN_ONCE = """
from tests.following.settings import *
from django.db.backends.signals import connection_created

def break_once(**kwargs):
    from autocache_refs.operations.following import backlog

    connection_created.disconnect(break_once)
    stamps_for = backlog.stamps_for

    def broken(*args):
        backlog.stamps_for = stamps_for
        raise OSError("a field's own code")

    backlog.stamps_for = broken

connection_created.connect(break_once)
"""


def test_it_starts_over_after_an_error_that_it_does_not_expect(ann, outside, start_follower, tmp_path):
    (tmp_path / "broken_once.py").write_text(BROKEN_ONCE)
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]), "DJANGO_SETTINGS_MODULE": "broken_once"}
    read, follower = name_of(ann), start_follower(env=env).wait_until("following")
    assert cached(read) == "old"
    rename(outside, ann, "new")
    wait_for(lambda: cached(read) == "new")
    log = follower.log.read_text()
    assert f"{ALIAS}: failed. The follower met an unexpected OSError." in log
    assert "OSError: a field's own code" in log


def test_a_follower_that_is_behind(ann, outside, start_follower):
    read, follower = name_of(ann), start_follower().wait_until("following")
    assert cached(read) == "old"
    ((decoder,),) = outside.run("SELECT active_pid FROM pg_replication_slots")
    os.kill(decoder, signal.SIGSTOP)
    try:
        rename(outside, ann, "new")
        follower.wait_until("behind")
        assert (verdict().state, read()) == ("behind", "new")
    finally:
        os.kill(decoder, signal.SIGCONT)
    wait_for(lambda: cached(read) == "new")


def test_a_follower_that_watches_less_is_not_trusted(ann, start_follower, settings):
    start_follower().wait_until("following")
    settings.AUTOCACHE = {**settings.AUTOCACHE, "WATCH": ["testapp.Unrelated"]}
    assert verdict().state == "outdated"
    assert "testapp_unrelated" in verdict().reason
    assert not any(map(is_hit, [name_of(ann)] * 2))


def test_it_stops_while_it_waits_for_an_open_transaction(ann, outside, start_follower):
    with outside.connect() as other, other.transaction():
        other.execute("SELECT pg_current_xact_id()")
        follower = start_follower().wait_until("starting")
        wait_for(lambda: outside.run("SELECT 1 FROM pg_replication_slots"))
        assert "waiting for the transactions" in verdict().reason
        follower.send(signal.SIGTERM)
        assert follower.popen.wait(20) == 0
        wait_for(lambda: not outside.run("SELECT 1 FROM pg_replication_slots"))


def test_other_backends_and_psycopg2(ann, outside, start_follower, settings, request, tmp_path):
    if not find_spec("psycopg2"):
        missing("psycopg2 is not installed")
    memcached, table = (caches_for(name, request.getfixturevalue) for name in ("memcached", "database"))
    settings.CACHES = {"default": memcached["default"], "second": table["second"]}
    call_command("createcachetable", CACHE_TABLE, database=ALIAS)
    (tmp_path / "psycopg.py").write_text("raise ImportError")  # so that Django takes the older driver
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    start_follower(env=env).wait_until("following")
    tag = Tag.objects.create(name="old")
    reads = [name_of(ann), lambda: Tag.cache.get(pk=tag.pk).name]
    outside.catch_up()
    assert list(map(cached, reads)) == ["old", "old"]
    outside.write("UPDATE testapp_person SET name = 'new'; UPDATE testapp_tag SET name = 'new'")
    assert [read() for read in reads] == ["new", "new"]


def test_a_table_that_loses_its_identity_can_still_be_written(ann, outside, start_follower):
    """Where the role may make an event trigger, and even with no follower running."""
    start_follower(database={"USER": "postgres"}).wait_until("following").kill()
    for identity in ("NOTHING", "DEFAULT"):
        table = f"testapp_{'shelf' if identity == 'NOTHING' else 'club'}"
        outside.run(
            f"SET ROLE site; INSERT INTO {table} (id, name) VALUES (77, '');"
            f"SET CONSTRAINTS ALL IMMEDIATE; ALTER TABLE {table} REPLICA IDENTITY {identity};"
            f"ALTER TABLE {table} DROP CONSTRAINT {table}_pkey CASCADE"
        )
        assert outside.run(f"UPDATE {table} SET name = 'x' WHERE id = 77 RETURNING name") == [("x",)]
