"""What is missing is named, with its remedy."""

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError, call_command
from django.db import connections

from autocache_refs.operations.following import service
from autocache_refs.operations.following.server import Snapshot
from autocache_refs.support.conf import config
from autocache_refs.writing import leases
from tests.following.conftest import administer
from tests.following.support import ALIAS, is_hit, verdict
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Person


@pytest.fixture
def refusal(site, monkeypatch):
    monkeypatch.setattr(service.signal, "signal", lambda *args: None)  # pytest keeps its own

    def follow():
        with pytest.raises(CommandError) as raised:
            call_command("autocache", "follow", verbosity=0)
        return str(raised.value)

    return follow


@pytest.mark.parametrize(
    ("spoil", "remedy"),
    [
        ("ALTER ROLE site NOREPLICATION", "ALTER ROLE site REPLICATION"),
        (f"REVOKE CREATE ON DATABASE {ALIAS} FROM site", f"GRANT CREATE ON DATABASE {ALIAS} TO site"),
    ],
)
def test_a_missing_right(server, refusal, spoil, remedy):
    administer(server, spoil)
    try:
        assert f"`{remedy}`" in refusal()
        assert (verdict().state, remedy in verdict().reason) == ("misconfigured", True)
    finally:
        administer(server, remedy)


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [
        ("wal_level", "replica", "ALTER SYSTEM SET wal_level = logical"),
        ("max_replication_slots", "0", "Raise max_replication_slots"),
        ("synchronous_standby_names", "*", "List the standbys by name"),
    ],
)
def test_a_setting_of_the_server(server, refusal, name, value, remedy):
    def restart(settings):
        connections[ALIAS].close()
        server.stop()
        server.settings = settings
        server.start()

    usual = server.settings
    restart({**usual, name: value})
    try:
        assert remedy in refusal()
    finally:
        restart(usual)


def test_nothing_to_follow(refusal, configure):
    configure(FOLLOW=[])
    assert "No database is followed" in refusal()


def errors():
    return {each.id: each for each in checks.run_checks(tags=["caches"]) if each.is_serious()}


@pytest.mark.engine("sqlite")
def test_checks(site, configure, settings):
    assert not errors()
    configure(FOLLOW=["default", "folowed"])
    settings.CACHES = {
        **settings.CACHES,
        "second": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"},
    }
    found = errors()
    assert found["autocache_refs.E003"].hint == f"Did you mean {ALIAS!r}?"
    assert "SQLite" in found["autocache_refs.E030"].msg
    assert "autocache invalidate" in found["autocache_refs.E030"].hint
    assert "'second'" in found["autocache_refs.E031"].msg
    configure(FOLLOW="default")
    with pytest.raises(ImproperlyConfigured, match="a list of strings"):
        config()


def test_a_database_made_by_the_test_runner_needs_no_follower(site, monkeypatch):
    ann = Person.objects.create()
    assert not any(is_hit(lambda: Person.cache.get(pk=ann.pk)) for _ in range(2))
    monkeypatch.setitem(leases._names_at_start, ALIAS, "the real one")
    wait_for(lambda: is_hit(lambda: Person.cache.get(pk=ann.pk)))


def test_nor_does_a_test_case(db, configure, settings):
    settings.DATABASE_ROUTERS = []
    configure(FOLLOW=["default"])
    ann = Person.objects.create()
    with queries(1):
        Person.cache.get(pk=ann.pk), Person.cache.get(pk=ann.pk)


def test_transaction_ids_wrap_around(monkeypatch):
    text = f"{2**32 - 2}:{2**32 + 5}:{2**32 - 2},{2**32 + 1}"
    monkeypatch.setattr("autocache_refs.operations.following.server.run", lambda *args: [(text,)])
    xids = [2**32 - 3, 2**32 - 2, 2**32 - 1, 1, 4, 5, 6]
    assert list(filter(Snapshot(None).shows, xids)) == [2**32 - 3, 2**32 - 1, 4]
