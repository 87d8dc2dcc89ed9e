"""Servers and proxies that allow only some commands."""

import re
from io import StringIO
from pathlib import Path

import pytest
from django.core.management import call_command
from django.db import transaction

from autocache_refs import scope, stats
from autocache_refs.models import PendingInvalidation
from autocache_refs.store.base import Claim
from autocache_refs.store.redis.wire import Wire
from autocache_refs.store.stores import store_for
from tests.faults.helpers import age_of, follows_writes, resumes_with, set_age
from tests.faults.proxy import HANG_UP, RedisProxy
from tests.support.caches import django_redis, with_second
from tests.support.queries import queries
from tests.testapp.models import Person

MANUAL = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()
DOCUMENTED = re.search(r"```text\n(\+get .*?)```", MANUAL, re.DOTALL)[1].split()
STREAMS = ("XADD", "XRANGE", "XREVRANGE")


def allow(server, *rights):
    server.client.execute_command("ACL", "SETUSER", "site", "on", ">word", "~:*", "~second:*", *rights)


@pytest.fixture
def sign_in(own_redis, use_cache):
    def sign_in(*rights):
        allow(own_redis, *rights)
        use_cache(with_second(django_redis(own_redis.url.replace("//", "//site:word@"))))

    return sign_in


def stored_age(person):
    return Person.objects.get(pk=person.pk).age


def waiting(server):
    return sum(server.client.hlen(key) for key in server.client.keys("*dirty*"))


def test_the_documented_commands_are_exactly_those_used(own_redis, sign_in, cached_person):
    sign_in(*DOCUMENTED)
    person, store = cached_person(), store_for("default")
    follows_writes(person)
    Person.cache.write_back(person.pk, age=7)
    assert Person.cache.flush() == 1
    call_command("autocache", "verify", "testapp.Person", stdout=StringIO())
    store.take(["default:t:w"], 1, None)
    store.take(["default:t:w"], 100, Claim(store.full_key("other"), b""))
    store.publish()
    assert store.totals() and not store.is_claimed("key")
    denied = {each["object"] for each in own_redis.client.acl_log()}
    assert denied <= {"client|setinfo"}  # the library's greeting, which may fail
    used = {name.replace("cmdstat_", "+") for name in own_redis.client.info("commandstats")}
    # The marker that stands in for INFO is all that GET is for.
    assert set(DOCUMENTED) - used == {"+get"}


@pytest.mark.parametrize(
    "denied",
    [
        *(
            "-time",
            "-@scripting",
            "-evalsha",
            "-@stream",
            "-xadd",
            "-xrange",
            "-persist",
            "-info",
            "-cluster",
        ),
        *("-info -@scripting", "-@scripting -@stream -@transaction"),
    ],
)
def test_with_less_than_that(sign_in, cached_person, denied):
    sign_in("+@all", *denied.split())
    person = cached_person()
    follows_writes(person)


def test_without_time_a_hold_still_lists_its_holders(sign_in):
    sign_in("+@all", "-time")
    store, stamps = store_for("default"), ["default:t:w"]
    store.hold(stamps, "1" * 16)
    store.hold(stamps, "2" * 16)
    store.release(stamps, "1" * 16)
    assert store.take(stamps, 60, None)[0] == [None]
    store.release(stamps, "2" * 16)
    assert all(store.take(stamps, 60, None)[0])


@pytest.mark.parametrize("denied", ["-@scripting", "-@stream", "-@scripting -@stream", "-@scripting -info"])
def test_processes_with_different_rights_invalidate_each_other(
    own_redis, sign_in, cached_person, spawn, denied
):
    person, other = cached_person(), spawn()
    sign_in("+@all", *denied.split())
    read = f"Person.cache.get({person.pk}).age"
    for age in (1, 3):
        assert other(f"[{read} for _ in range(3)]") == [age - 1] * 3
        assert other("store_for('default').tier.used")
        set_age(person, age)
        assert other(read) == age_of(person) == age
        other(f"Person.objects.filter(pk={person.pk}).update(age={age + 1})")
        assert age_of(person) == age + 1
    assert not PendingInvalidation.objects.exists()


def test_without_scripts_a_hold_keeps_readers_off(sign_in, cached_person, elsewhere, monkeypatch):
    sign_in("+@all", "-@scripting")
    person, store, seen = cached_person(), store_for("default"), []
    release = store.release
    monkeypatch.setattr(
        store, "release", lambda *args: (seen.append(elsewhere(lambda: age_of(person))), release(*args))
    )
    with transaction.atomic():
        set_age(person, 1)
    assert seen == [1]


def test_scripts_withdrawn_between_hold_and_release_and_given_back(
    own_redis, sign_in, cached_person, clock, caplog
):
    sign_in("+@all")
    person, store = cached_person(), store_for("default")

    def hold(*args):
        del store.hold
        store.hold(*args)
        allow(own_redis, "-@scripting")

    store.hold = hold
    with transaction.atomic():
        set_age(person, 5)
    assert age_of(person) == 5 and "refused a script" in caplog.text
    follows_writes(person)
    assert not store.tier.used
    allow(own_redis, "+@scripting")
    clock.advance(61)
    follows_writes(person)
    assert store.tier.used


def test_without_scripts_corrupt_stamps_are_replaced(own_redis, sign_in, cached_person):
    sign_in("+@all", "-@scripting")
    person = cached_person()
    first, second = own_redis.client.keys("*testapp_person:[gr]*")[:2]
    own_redis.client.set(first, "junk")
    own_redis.client.delete(second)
    own_redis.client.rpush(second, "junk")
    resumes_with(person, 0)


def test_without_scripts_or_memory_a_write_still_invalidates(own_redis, sign_in, cached_person):
    sign_in("+@all", "-@scripting")
    person = cached_person()
    own_redis.client.config_set("maxmemory", 1)
    set_age(person, 1)
    assert age_of(person) == 1 and not PendingInvalidation.objects.exists()


def test_without_scripts_write_back_keeps_what_arrives_during_a_flush(
    own_redis, sign_in, cached_person, elsewhere, monkeypatch
):
    sign_in("+@all")
    person = cached_person()
    Person.cache.write_back(person.pk, age=1)
    allow(own_redis, "-@scripting")
    ask, late = Wire.ask, [2]

    def ask_after_another_assignment(wire, *commands):
        if commands[-1] == (b"EXEC",) and late:
            elsewhere(lambda: Person.cache.write_back(person.pk, age=late.pop()))
        return ask(wire, *commands)

    monkeypatch.setattr(Wire, "ask", ask_after_another_assignment)
    Person.cache.flush()
    assert (stored_age(person), waiting(own_redis)) == (1, 1)
    Person.cache.flush()
    assert (stored_age(person), waiting(own_redis)) == (2, 0)


@pytest.mark.parametrize("denied", ["-watch", "-multi", "-exec"])
def test_without_scripts_or_transactions_write_back_writes_at_once(own_redis, sign_in, cached_person, denied):
    sign_in("+@all", "-@scripting", denied)
    person = cached_person()
    for age in (1, 2):
        Person.cache.write_back(person.pk, age=age)
        assert (stored_age(person), age_of(person), waiting(own_redis)) == (age, age, 0)


@pytest.mark.parametrize(
    ("refused", "how"),
    [
        (STREAMS, "ERR unsupported command"),
        (("INFO", "CLUSTER", "HELLO", "CLIENT"), "ERR unknown command"),
        (("INFO", "CLUSTER", "HELLO", "EVAL", "EVALSHA", *STREAMS), "unsupported command"),
        (("EVAL", "EVALSHA"), "CROSSSLOT Keys in request don't hash to the same slot"),
        (("INFO", "CLUSTER", "HELLO", "EVAL", "EVALSHA", "WATCH", "MULTI", *STREAMS), HANG_UP),
    ],
)
def test_behind_a_proxy(on_redis, use_cache, cached_person, refused, how):
    with RedisProxy(on_redis.client.get_connection_kwargs()["port"], dict.fromkeys(refused, how)) as proxy:
        use_cache(with_second(django_redis(proxy.url)))
        person = cached_person()
        follows_writes(person)
        proxy.seen.clear()
        with scope(), queries(0):
            age_of(person)
        assert "HELLO" not in proxy.seen and len(proxy.seen) <= 3
        Person.cache.write_back(person.pk, age=50)
        Person.cache.flush()
        assert (age_of(person), waiting(on_redis)) == (50, 0)


@pytest.mark.parametrize("scripts", [True, False])
def test_a_run_id_of_zeros_is_not_believed(own_redis, use_cache, cached_person, caplog, scripts):
    with RedisProxy(own_redis.port, {} if scripts else {"EVAL": "ERR no", "EVALSHA": "ERR no"}) as proxy:
        proxy.rewrite = lambda reply: re.sub(rb"(?<=id:)\w{40}", b"0" * 40, reply)
        use_cache(with_second(django_redis(proxy.url)))
        person = cached_person()
        if not scripts:
            assert "can be served again" in caplog.text
            return
        own_redis.client.save()
        set_age(person, 1)
        own_redis.kill()
        own_redis.start()
        resumes_with(person, 1)


@pytest.mark.parametrize("command", ["*", "INFO"])
@pytest.mark.parametrize("code", ["BUSY", "LOADING", "NOAUTH", "MASTERDOWN"])
def test_a_passing_error_at_first_contact_is_not_taken_for_a_refusal(
    on_redis, use_cache, cached_person, clock, caplog, command, code
):
    with RedisProxy(on_redis.client.get_connection_kwargs()["port"], {command: f"{code} not now"}) as proxy:
        use_cache(with_second(django_redis(proxy.url)))
        person = cached_person()
        proxy.errors.clear()
        clock.advance(2)
        resumes_with(person, 0)
        follows_writes(person)
        assert store_for("default").tier.used and "does not allow" not in caplog.text
        assert stats()["cache_errors"]
