"""In a hold and in a release, a table's write stamp changes no later than any other stamp."""

import pytest
from django.core.cache import caches

from autocache_refs.schema.stamps import stamps_of
from autocache_refs.store.redis import topology
from autocache_refs.store.stores import store_for
from tests.faults.test_several_nodes import cluster, nodes  # noqa: F401

TABLES = [stamps_of("default", name) for name in ("a", "z")]
WRITES = {table.writes for table in TABLES}
STEPS = {
    "hold": lambda store, stamps: store.hold(stamps, "1" * 16),
    "release": lambda store, stamps: store.release(stamps, "1" * 16),
    "drop": lambda store, stamps: store.drop(stamps),
}
each_step = pytest.mark.parametrize("step", STEPS)


def changes_seen(step, rows, monkeypatch, owner, name):
    """Which stamps had changed after each call of `owner.name`."""
    store = store_for("default")
    # A row's pk can be "w" too.
    stamps = sorted({table.row(str(pk)) for table in TABLES for pk in ["w", *range(rows)]} | WRITES)
    before, seen, looking = store.take(stamps, 60, None)[0], [], []
    assert all(before)
    original = getattr(owner, name)

    def call_and_look(*args, **kwargs):
        result = original(*args, **kwargs)
        if not looking:
            looking.append(True)
            now = store.fetch((), stamps).tokens
            seen.append({stamp for stamp, old, new in zip(stamps, before, now, strict=True) if old != new})
            looking.clear()
        return result

    monkeypatch.setattr(owner, name, call_and_look)
    STEPS[step](store, stamps)
    assert seen[-1] == set(stamps)
    return seen


@each_step
def test_on_one_redis_a_small_write_is_one_step(on_redis, monkeypatch, step):
    assert len(changes_seen(step, 20, monkeypatch, topology, "exchange")) == 1


@each_step
def test_on_one_redis_in_several_batches(on_redis, monkeypatch, step):
    assert changes_seen(step, 600, monkeypatch, topology, "exchange")[0] == WRITES


@each_step
def test_without_scripts(own_redis, monkeypatch, step):
    own_redis.client.execute_command("ACL", "SETUSER", "default", "-@scripting")
    assert changes_seen(step, 20, monkeypatch, topology, "exchange")[0] == WRITES


@each_step
def test_over_several_nodes(nodes, monkeypatch, step):  # noqa: F811
    assert changes_seen(step, 20, monkeypatch, topology, "exchange")[0] == WRITES


@each_step
@pytest.mark.parametrize("backend", ["locmem", "file", "database", "memcached"])
def test_on_other_backends(use_cache, monkeypatch, step, backend):
    use_cache(backend)
    method = "set_many" if step == "hold" else "delete_many"
    assert changes_seen(step, 3, monkeypatch, type(caches["default"]), method)[0] == WRITES
