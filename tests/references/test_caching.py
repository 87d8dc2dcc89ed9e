"""ReplicaBackendBase, as a site's own subclass meets it."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from autocache_refs.references import ReplicaBackendBase, SourceError
from autocache_refs.references.backends import entries
from tests.references.support import count_waiters, write


class Own(ReplicaBackendBase):
    path = None
    approved = True
    calls = 0

    def load(self):
        return {"a": {"call": self.calls}}

    def fetch_category(self, category, *, force_refresh=False):
        def fetch():
            self.calls += 1
            return self.load()

        return self._fetch_with_cache(category, fetch, force_refresh=force_refresh)

    def _get_file_path_for_validation(self, category):
        return self.path

    def _additional_cache_validation(self, category):
        return self.approved

    def state(self):
        return self.is_cache_valid("c"), self.needs_refresh("c"), self.should_fetch_data("c")


EMPTY, VALID, STALE = (False, False, True), (True, False, False), (False, True, True)


def test_states():
    own = Own()
    assert (own.state(), own.has_cached_data("c")) == (EMPTY, False)
    own._store_in_cache("c", {})
    assert (own.state(), own._get_from_cache("c")) == (VALID, {})
    own._invalidate_cache("c")
    assert (own.state(), own.has_cached_data("c"), own._get_from_cache("c")) == (STALE, True, None)
    own._store_in_cache("c", None)
    assert own.state() == EMPTY


def test_time_to_live(monkeypatch):
    own = Own(cache_ttl_seconds=10)
    for now, ttl, state in [
        (0, 10, VALID),
        (9, 10, VALID),
        (11, 10, STALE),
        (11, 20, VALID),
        (1e9, None, VALID),
    ]:
        monkeypatch.setattr(entries, "monotonic", lambda now=now: now)
        own.cache_ttl_seconds = ttl
        if not now:
            own.fetch_category("c")
        assert own.state() == state


def test_hooks_and_the_two_caches_are_independent(tmp_path):
    own = Own()
    own.path = write(tmp_path / "c", "")
    own._store_legacy_in_cache("c", {"a": {}}, '{ "a": {} }')
    for spoil in (
        lambda: os.utime(own.path, (1, 1)),
        own.path.unlink,
        lambda: setattr(own, "approved", False),
    ):
        own.fetch_category("c")
        assert own.state() == VALID
        spoil()
        assert own.state() == STALE
        assert own._get_legacy_from_cache("c") == ({"a": {}}, '{ "a": {} }')
    own.approved = True
    own._invalidate_legacy_cache("c")
    assert (own.state(), own.is_legacy_cache_valid("c")) == (VALID, False)
    assert own._get_legacy_from_cache("c") == (None, None)


def fail():
    raise SourceError("down")


@pytest.mark.parametrize("load", [lambda: None, fail])
def test_nothing_is_cached_after_none_or_an_error(load):
    own = Own()
    own.load = load
    assert (own.fetch_category("c"), own.fetch_category("c"), own.calls) == (None, None, 2)


def test_a_bug_in_a_subclass_is_raised():
    own = Own()
    own.load = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        own.fetch_category("c")
    with pytest.raises(NotImplementedError, match="list_categories"):
        own.fetch_all_categories()


def test_sync_and_async_misses_share_one_fetch(monkeypatch):
    own, waiting, others = Own(), count_waiters(monkeypatch), []

    def load():
        others.append(threads.submit(own.fetch_category, "c"))
        others.append(threads.submit(asyncio.run, own.fetch_category_async("c")))
        assert all(waiting.acquire(timeout=20) for _ in others)
        return {"a": {}}

    own.load = load
    with ThreadPoolExecutor(2) as threads:
        own.fetch_category("c")["a"]["mine"] = 1
    assert ([other.result() for other in others], own.calls) == ([{"a": {}}] * 2, 1)


def test_a_fetch_that_was_overtaken_is_not_stored():
    own = Own()

    def load():
        del own.load
        own.mark_stale("c")
        with ThreadPoolExecutor(1) as thread:
            assert thread.submit(own.fetch_category, "c").result(20) == {"a": {"call": 2}}
        return {"a": {"call": 1}}

    own.load = load
    own.fetch_category("c")
    assert own.fetch_category("c") == {"a": {"call": 2}}


def test_a_file_that_changes_during_the_read_is_read_again(tmp_path):
    own = Own()
    own.path = write(tmp_path / "c", "")
    own.load = lambda: os.utime(own.path, (1, 1)) or {}
    own.fetch_category("c")
    assert own.state() == STALE


def test_locks():
    own = Own()

    async def contend():
        async def hold():
            async with own.async_lock:
                await asyncio.sleep(0)
                return own._async_lock.locked()

        return await asyncio.gather(hold(), hold())

    with own.lock, own._lock:
        assert own.fetch_category("c")
    assert asyncio.run(contend()) == asyncio.run(contend()) == [True, True]
