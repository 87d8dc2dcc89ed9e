"""Two aliases of one database are treated as one, or a check names both."""

import os
from ipaddress import ip_address
from socket import gethostbyname

import pytest
from django.core import checks
from django.db import connections

from autocache_refs.schema.aliases import are_treated_as_one
from autocache_refs.schema.databases import database_for
from autocache_refs.support.resets import reset
from autocache_refs.writing import outbox
from tests.support.databases import ENGINE
from tests.support.oracle import row_agrees
from tests.testapp.models import Secret

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("on_redis")]
on_a_server = pytest.mark.engine("postgresql", "mariadb")


@pytest.fixture
def second(committed):
    def add(**changed):
        settings = {**connections.settings["default"], **changed}
        connections.settings["second"] = {**settings, "TEST": {"MIRROR": None}}
        reset()
        Secret.objects.create(pk=1, text="old")

    yield add
    connections["second"].close()
    del connections["second"], connections.settings["second"]
    reset()


def spelled_otherwise():
    settings = connections.settings["default"]
    if ENGINE == "sqlite":
        folder, name = os.path.split(settings["NAME"])
        return {"NAME": f"file:{folder}/./{name}?mode=rw"}
    return {"PORT": "", "OPTIONS": {**settings.get("OPTIONS", {}), "port": settings["PORT"]}}


def by_another_route():
    """The same address as one number, so that the settings do not show it."""
    return {"HOST": str(int(ip_address(gethostbyname(connections.settings["default"]["HOST"]))))}


def warnings():
    found = checks.run_checks(tags=["database"], databases=["default", "other", "second"])
    return [message for message in found if message.id.startswith("autocache_refs")]


def invalidate_each_other():
    for writer, reader in (("second", "default"), ("default", "second")):
        Secret.cache.using(reader).get(1)
        Secret.objects.using(writer).filter(pk=1).update(text=writer)
        assert Secret.cache.using(reader).get(1).text == writer


def test_another_spelling_is_the_same_database_and_keeps_its_stamps(second):
    second(**spelled_otherwise())
    invalidate_each_other()
    assert database_for("second").realm == "second"
    assert warnings() == []


@pytest.mark.parametrize(
    ("other", "same"),
    [
        ({"HOST": "localhost"}, True),
        ({"HOST": "/run/postgresql", "PORT": ""}, True),
        ({"PORT": 6432}, False),
        ({"HOST": "shard"}, False),
        ({"NAME": "blog"}, False),
    ],
)
def test_what_the_settings_show(monkeypatch, other, same):
    first = {"ENGINE": "django.db.backends.postgresql", "NAME": "shop", "HOST": "127.0.0.1", "PORT": 5432}
    with monkeypatch.context() as patch:
        patch.setitem(connections.settings, "first", first)
        patch.setitem(connections.settings, "second", first | other)
        reset()
        assert are_treated_as_one("first", "second") is same
    reset()


def test_a_recorded_invalidation_is_applied_for_both(second, clock):
    second(**spelled_otherwise())
    row_agrees(Secret, 1)
    connections["default"].connection.cursor().execute("UPDATE testapp_secret SET text = 'new'")
    outbox.record(connections["second"], "default", ["testapp_secret"], in_transaction=False)
    clock.advance(3)
    Secret.cache.using("second").get(1)
    assert Secret.cache.get(1).text == Secret.objects.get().text != "old"


@on_a_server
def test_a_check_and_the_log_name_both_until_they_are_declared(second, configure, caplog):
    second(**by_another_route())
    (message,) = warnings()
    assert message.id == "autocache_refs.W010"
    assert "'default' and 'second'" in message.msg
    Secret.objects.using("second").update(text="new")
    assert "'second' and 'default' reach one database" in caplog.text
    configure(SAME_DATABASE={"second": "default"})
    assert warnings() == []
    invalidate_each_other()


def test_a_declared_alias_must_exist(configure):
    configure(SAME_DATABASE={"defualt": "other"})
    (message,) = checks.run_checks(tags=["caches"])
    assert (message.id, message.hint) == ("autocache_refs.E003", "Did you mean 'default'?")
    Secret.objects.create(text="still works")
