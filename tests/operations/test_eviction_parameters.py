"""Each parameter of a policy changes what it evicts, and a wrong one stops the site."""

from datetime import timedelta
from math import inf
from time import monotonic

import pytest
from django.core.exceptions import ImproperlyConfigured

from autocache_refs import CacheController
from autocache_refs.store.eviction import policy_maker
from autocache_refs.store.stores import store_for
from tests.support.factories import PersonFactory
from tests.testapp.models import Person

KEYS = [str(number) for number in range(100)]


def filled(name, **parameters):
    policy = policy_maker({"policy": name, **parameters})()
    for key in KEYS:
        policy.on_insert(key)
    return policy


def victims(policy, count=100):
    return [policy.evict() for _ in range(count)]


@pytest.mark.parametrize("name", ["random", "sampled_lru"])
def test_seed(name):
    assert victims(filled(name, seed=1)) == victims(filled(name, seed=1)) != victims(filled(name, seed=2))
    assert victims(filled(name, seed=None)) != victims(filled(name, seed=None))


def test_sample_size():
    assert victims(filled("sampled_lru", sample_size=100)) == KEYS
    assert victims(filled("sampled_lru", sample_size=1)) == victims(filled("random"))


@pytest.mark.parametrize("ratio", [0.15, 0.6, 0.9])
def test_protected_ratio_is_what_a_scan_spares(ratio):
    policy = filled("slru", protected_ratio=ratio)
    gone = set()
    for number in range(300):
        gone.add(policy.evict())
        policy.on_insert(f"scan {number}")
    assert len(set(KEYS) - gone) == pytest.approx(100 * ratio, abs=2)


@pytest.mark.parametrize("ratio", [0.1, 0.5, 0.8])
def test_kin_ratio_is_what_the_fifo_keeps(ratio):
    policy = filled("2q", kin_ratio=ratio)
    for _ in range(300):
        policy.on_insert(
            policy.evict()
        )  # each returns at once, and so joins the LRU if it came from the FIFO
    assert len(policy._new) == pytest.approx(100 * ratio, abs=2)


def test_ttl_and_clock_func():
    now = [0]
    for parameters, order in [
        ({}, ["soon", "late", "endless"]),
        ({"ttl": timedelta(seconds=50)}, ["soon", "endless", "late"]),
        ({"ttl": 50, "clock_func": "time.time"}, ["soon", "endless", "late"]),
        ({"ttl": 50, "clock_func": lambda: now[0]}, ["endless", "late", "soon"]),
    ]:
        policy = policy_maker({"policy": "ttl", **parameters})()
        for key, lifetime in {"endless": inf, "late": 1000, "soon": 10}.items():
            now[0] += 100
            policy.on_insert(key)
            policy.set_deadline(key, monotonic() + lifetime)
        assert victims(policy, 3) == order


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"policy": "lru", "seed": 1}, "parameters of LRU, which are: none"),
        ({"policy": "random", "sed": 1}, "which are: seed"),
        ({"policy": "nope"}, "whose 'policy' is one of 'lru'"),
        ({"policy": "sampled_lru", "sample_size": 0}, "sample_size is a whole number, 1 or more"),
        ({"policy": "random", "seed": "1"}, "seed is a whole number"),
        ({"kin_ratio": 1.0}, "kin_ratio is a number between 0 and 1"),
        ({"policy": "slru", "protected_ratio": float("nan")}, "protected_ratio is a number between"),
        ({"policy": "ttl", "ttl": 0}, "ttl is more than zero"),
        ({"policy": "ttl", "clock_func": 5}, "clock_func is a function"),
        ({"policy": "ttl", "clock_func": "no.such"}, "No module named 'no'"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        CacheController(eviction=given)


def test_from_settings(on_redis, configure):
    configure(MODELS={"testapp.Person": {"eviction": {"policy": "sampled_lru", "sample_size": 9}}})
    Person.cache.get(PersonFactory().pk)
    assert store_for("default").tier.partitions["testapp.Person"].policy._size == 9
    configure(MODELS={"testapp.Person": {"eviction": {"kin_ratio": 2}}})
    with pytest.raises(ImproperlyConfigured, match=r"testapp\.Person.*kin_ratio"):
        Person.cache.get(1)
    configure(MODELS={})
