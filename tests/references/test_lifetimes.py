"""Soft timeouts and the last good copy, on every backend that has them."""

import gc
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.db import connections

from autocache_refs import references as refs
from autocache_refs.models import Category
from autocache_refs.references.backends import entries
from autocache_refs.support import background as pool
from tests.references.support import reply, write
from tests.references.test_caching import Own

OLD, NEW, NEWER = ({"wren": {"n": number}} for number in range(3))
FILE = "/me/data/refs/heads/main/birds.json"


def settle():
    with pool.background.changed:
        assert pool.background.changed.wait_for(lambda: not pool.background.threads, 20)


class Gate:
    """Holds whoever calls it until it is opened."""

    def __init__(self):
        self.reached, self.opened = threading.Semaphore(0), threading.Event()

    def __call__(self):
        self.reached.release()
        assert self.opened.wait(20)

    def wait(self):
        assert self.reached.acquire(timeout=20)

    def before(self, answer):
        return lambda handler: (self(), answer(handler))


@pytest.fixture
def gate():
    made = Gate()
    yield made
    made.opened.set()
    settle()


@pytest.fixture(params=["http", "github", "redis"])
def remote(request, site, tmp_path, configure, clock):
    configure(REFERENCES={"CONVERTERS": {"birds": dict}})
    if request.param == "redis":
        request.getfixturevalue("on_redis")

    def make(**options):
        options = {"cache_ttl_seconds": 1000, **options}
        if request.param == "github":
            where = {"base_url": site.url, "owner": "me", "repository": "data", "categories": ["birds"]}
            return refs.GitHubBackend(tmp_path, retries=0, **where, **options)
        if request.param == "redis":
            return refs.RedisBackend(refs.HTTPBackend(site.url, retries=0), **options)
        return refs.HTTPBackend(site.url, retries=0, **options)

    def publish(records):
        site.publish("birds", records, records)
        site.pages[FILE] = records

    publish(OLD)
    yield SimpleNamespace(make=make, publish=publish)
    settle()


def only(*kinds):
    return pytest.mark.parametrize("remote", kinds, indirect=True)


def counts(backend, *names):
    return tuple(backend.get_statistics()[name] for name in names)


@pytest.mark.parametrize("method", ["fetch_category", "get_legacy_json"])
def test_an_old_copy_is_served_while_one_refresh_runs(remote, site, clock, gate, method):
    backend = remote.make(soft_timeout=100)
    read = getattr(backend, method)
    assert read("birds") == read("birds") == OLD
    clock.advance(100)
    site.script = [gate.before(reply(200, b'{"wren": {"n": 1}}'))]
    assert read("birds") == OLD
    gate.wait()
    assert [read("birds") for _ in range(3)] == [OLD] * 3
    assert not backend.needs_refresh("birds")
    gate.opened.set()
    settle()
    clock.advance(50)
    assert (read("birds"), len(site.requests)) == (NEW, 2)
    assert counts(backend, "hits", "stale_hits", "fetches", "refreshes") == (6, 4, 2, 1)


@pytest.mark.parametrize("cause", ["expired", "marked"])
def test_a_copy_that_is_not_valid_makes_the_read_wait(remote, clock, cause):
    backend = remote.make(soft_timeout=100)
    backend.fetch_category("birds")
    remote.publish(NEW)
    clock.advance(1000 if cause == "expired" else 100)
    if cause == "marked":
        backend.mark_stale("birds")
    assert backend.needs_refresh("birds")
    assert backend.fetch_category("birds") == NEW
    assert counts(backend, "stale_hits", "refreshes") == (0, 0)


@pytest.mark.parametrize("read_meanwhile", [False, True])
def test_a_refresh_that_was_overtaken_is_not_kept(remote, site, clock, gate, tmp_path, read_meanwhile):
    backend = remote.make(soft_timeout=100, serve_last_good=True)
    backend.fetch_category("birds")
    clock.advance(100)
    site.script = [gate.before(reply(200, b'{"wren": {"n": 1, "is": "overtaken"}}'))]
    backend.fetch_category("birds")
    gate.wait()
    remote.publish(NEWER)
    backend.mark_stale("birds")
    if read_meanwhile:
        assert backend.fetch_category("birds") == NEWER
    gate.opened.set()
    settle()
    assert not any("overtaken" in path.read_text() for path in tmp_path.rglob("*.json"))
    site.script = [reply(500)]
    assert backend.fetch_category("birds") == (NEWER if read_meanwhile else None)
    assert counts(backend, "refreshes") == (0,)


def test_a_failed_refresh_keeps_the_copy_and_is_not_repeated_at_once(remote, site, clock, caplog):
    backend = remote.make(soft_timeout=100)
    backend.fetch_category("birds")
    clock.advance(100)
    site.script = [reply(500)] * 5
    for _ in range(3):
        assert backend.fetch_category("birds") == OLD
        settle()
    assert len(site.requests) == 2 and "answered 500" in caplog.text
    clock.advance(900)
    assert backend.fetch_category("birds") is None


@only("http")
def test_a_refresh_is_tried_again_and_drops_a_category_that_is_gone(remote, site, clock):
    backend = remote.make(soft_timeout=100)
    backend.fetch_category("birds")
    site.script, site.pages = [reply(500)], {}
    for seconds in (100, pool.PAUSE_SECONDS):
        clock.advance(seconds)
        assert backend.fetch_category("birds") == OLD
        settle()
    assert not backend.has_cached_data("birds")


@only("redis")
def test_backends_that_share_a_cache_share_a_refresh(remote, site, clock):
    first, second = remote.make(soft_timeout=100), remote.make(soft_timeout=100)
    first.fetch_category("birds")
    clock.advance(100)
    site.script = [reply(500)]
    for backend in (first, second):
        assert backend.fetch_category("birds") == OLD
        settle()
    assert len(site.requests) == 2


def test_any_cache_can_share_a_backend_that_raises(any_cache, clock):
    class Bare(refs.ModelReferenceBackend):
        def fetch_category(self, category, *, force_refresh=False):
            if not answers:
                raise refs.SourceError("down")
            return answers.pop(0)

    answers = [OLD, NEW]
    backend = refs.RedisBackend(Bare(), cache_ttl_seconds=1000, soft_timeout=100, serve_last_good=True)
    for seconds, expected in [(0, OLD), (100, OLD), (0, NEW), (1000, NEW)]:
        clock.advance(seconds)
        assert backend.fetch_category("birds") == expected
        settle()
    assert counts(backend, "refreshes", "last_good_hits", "errors") == (1, 1, 1)
    backend.mark_stale("birds")
    assert backend.fetch_category("birds") is None


def test_a_wrapped_backend_cannot_bring_back_what_another_process_invalidated(site, on_redis):
    site.publish("birds", OLD)
    inner = (refs.HTTPBackend(site.url, retries=0, serve_last_good=True) for _ in range(2))
    first, second = (refs.RedisBackend(each, serve_last_good=True) for each in inner)
    assert first.fetch_category("birds") == OLD
    second.mark_stale("birds")
    site.script = [reply(500)]
    assert first.fetch_category("birds") is None


@pytest.mark.parametrize("wanted", [False, True])
def test_the_last_good_copy_is_served_only_on_request(remote, site, clock, wanted):
    backend = remote.make(**({"serve_last_good": True} if wanted else {}))
    backend.fetch_category("birds")
    clock.advance(1000)
    site.script = [reply(500)] * 2
    assert [backend.fetch_category("birds") for _ in range(2)] == [OLD if wanted else None] * 2
    assert counts(backend, "last_good_hits") == (2 * wanted,)
    remote.publish(NEW)
    assert backend.fetch_category("birds") == NEW


@pytest.mark.parametrize("how", ["marked", "forced", "marked during the fetch"])
def test_an_invalidated_copy_is_never_the_last_good_one(remote, site, clock, how):
    backend = remote.make(serve_last_good=True)
    backend.fetch_category("birds")
    clock.advance(1000)
    site.script = [reply(500)] * 3
    if how == "marked":
        backend.mark_stale("birds")
    elif how != "forced":
        site.script[0] = lambda handler: (backend.mark_stale("birds"), handler.send(500))
    assert backend.fetch_category("birds", force_refresh=how == "forced") is None
    assert backend.fetch_category("birds") is None
    assert remote.make(serve_last_good=True).fetch_category("birds") is None
    assert backend.fetch_category("birds") == OLD


@only("github")
def test_a_download_outlives_its_process(remote, site, tmp_path):
    def after_a_restart(**options):
        site.script = [reply(500)]
        return remote.make(**options).fetch_category("birds")

    backend = remote.make()
    backend.fetch_category("birds")
    assert (after_a_restart(), after_a_restart(serve_last_good=True)) == (None, OLD)
    backend.mark_stale("birds")
    assert after_a_restart(serve_last_good=True) is None
    assert (backend.fetch_category("birds"), site.statuses[-1]) == (OLD, 304)
    assert after_a_restart(serve_last_good=True) == OLD
    write(tmp_path / "legacy/birds.json", "damaged")
    assert [backend.get_legacy_json("birds") for _ in range(2)] == [None, OLD]


@only("http")
def test_one_stale_category_does_not_hide_the_others(remote, site, clock):
    site.publish("fish", NEW)
    backend = remote.make(serve_last_good=True)
    backend.fetch_all_categories()
    backend.mark_stale("birds")
    clock.advance(1000)
    site.script = [reply(500)] * 3
    assert backend.fetch_all_categories() == {"birds": None, "fish": NEW}
    assert site.script == []


@pytest.mark.parametrize(
    ("option", "value"),
    [*(("soft_timeout", bad) for bad in (0, -1, "5", True, 1000)), ("serve_last_good", "no")],
)
def test_a_bad_value_names_its_option(remote, option, value):
    with pytest.raises(ImproperlyConfigured, match=f"^{option} "):
        remote.make(**{option: value})


@pytest.mark.parametrize(("draw", "valid"), [(0.0, [True, True, False]), (1.0, [True, False, False])])
def test_jitter_only_shortens(remote, clock, monkeypatch, draw, valid):
    monkeypatch.setattr(entries, "random", SimpleNamespace(random=lambda: draw))
    backend, found = remote.make(cache_ttl_seconds=100_000), []
    backend.fetch_category("birds")
    for seconds in (97_000, 500, 2500):
        clock.advance(seconds)
        found.append(not backend.needs_refresh("birds"))
    assert found == valid


@pytest.mark.parametrize("spoil", ["file", "hook"])
def test_a_changed_file_or_a_hook_rules_a_copy_out(tmp_path, clock, spoil):
    def fail():
        raise refs.SourceError("down")

    own = Own(soft_timeout=10, serve_last_good=True)
    own.path = write(tmp_path / "c", "")
    own.fetch_category("c")
    clock.advance(10)
    own.load = fail
    if spoil == "file":
        os.utime(own.path, (1, 1))
    else:
        own.approved = False
    assert own.fetch_category("c") is None


def test_threads_and_their_queue_are_bounded(clock, gate, monkeypatch):
    monkeypatch.setattr(pool, "MAX_PENDING", 5)
    own = Own(soft_timeout=10)
    for name in "abcdefgh":
        own._store_in_cache(name, OLD)
    clock.advance(10)
    own.load = lambda: gate() or NEW
    assert [own.fetch_category(name) for name in "abcdefgh"] == [OLD] * 8
    for _ in range(pool.THREADS):
        gate.wait()
    assert own.calls == pool.background.threads == pool.THREADS
    gate.opened.set()
    settle()
    assert [own._get_from_cache(name) for name in "abcdefgh"] == [NEW] * 5 + [OLD] * 3


def test_a_refresh_that_raises_is_logged_and_closes_its_connection(rows, clock, caplog):
    own, used = Own(soft_timeout=10), []

    def load():
        Category.objects.count()
        used.append(connections["default"])
        raise ZeroDivisionError

    own._store_in_cache("c", OLD)
    own.load = load
    clock.advance(10)
    assert own.fetch_category("c") == OLD
    settle()
    assert used[0] is not connections["default"] and used[0].connection is None
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_threads(clock, gate):
    own = Own(soft_timeout=10)
    own._store_in_cache("old", OLD)
    clock.advance(10)

    def locked_load():
        with own.lock:
            gate()

    with ThreadPoolExecutor(1) as thread:
        own.load = gate
        thread.submit(own.fetch_category, "missing")
        gate.wait()
        own.load = locked_load
        own.fetch_category("old")
        gate.wait()
        if (child := os.fork()) == 0:
            passed = False
            try:
                gc.disable()  # the parent's connections are not the child's to close
                signal.alarm(20)
                own.load = lambda: NEW
                own.mark_stale("other")
                found = [own.fetch_category("missing"), own.fetch_category("old")]
                settle()
                passed = [*found, own.fetch_category("old")] == [NEW, OLD, NEW]
            finally:
                os._exit(not passed)
        gate.opened.set()
    assert os.waitpid(child, 0)[1] == 0
