from concurrent.futures import ThreadPoolExecutor

import pytest
from django.core import serializers
from django.db import connection, connections, transaction

import autocache_refs
from autocache_refs.models import AuditEvent, Category, Reference
from autocache_refs.references import AuditPayload, DatabaseBackend, InvalidData, ModelReferenceManager
from autocache_refs.references import AuditTrailWriter as Writer
from autocache_refs.references.backends.database import OVERHEAD, Snapshots
from autocache_refs.references.records import Snapshot
from tests.references.support import BIRDS, count_waiters, events, run, same
from tests.support.queries import queries

pytestmark = pytest.mark.databases


def test_warm_reads_cost_no_query(birds, any_cache):
    def read():
        backend = DatabaseBackend()
        return (
            backend.fetch_all_categories(),
            backend.get_model("birds", "crow"),
            backend.fetch_category("fish"),
        )

    cold = read()
    with queries(0):
        assert read() == cold == ({"birds": BIRDS}, BIRDS["crow"], None)
    assert Reference.cache.make_key(7) == "autocache_refs:Reference:7"


def test_get_model_loads_one_row(birds):
    with queries() as seen:
        assert birds.get_model("birds", "crow") == BIRDS["crow"]
    reads = [sql.partition("WHERE")[2] for sql in seen if "autocache_refs_reference" in sql]
    assert reads and all("name" in where or "id" in where.replace("category_id", "") for where in reads)


def test_every_orm_write_is_seen(birds, each_store):
    crow = Reference.objects.filter(name="crow")
    category = Category.objects.get()
    for change, expected in [
        (lambda: crow.update(record={"n": 1}), {"n": 1}),
        (crow.delete, None),
        (lambda: Reference.objects.bulk_create([Reference(category=category, name="crow", record={})]), {}),
        (lambda: Category.objects.update(name="aves"), None),
    ]:
        birds.fetch_category("birds"), birds.get_model("birds", "crow")
        change()
        assert (
            birds.get_model("birds", "crow") == (birds.fetch_category("birds") or {}).get("crow") == expected
        )
    assert birds.list_categories() == ["aves"]
    assert list(birds.fetch_category("aves"))[-1] == "crow"


def test_uncommitted_records_are_never_shared(birds, each_store, elsewhere):
    with autocache_refs.scope(), transaction.atomic():
        birds.fetch_category("birds")
        birds.update_model("birds", "crow", {"n": 1})
        assert birds.fetch_category("birds")["crow"] == {"n": 1}
        assert elsewhere(lambda: birds.fetch_category("birds")) == BIRDS
        transaction.set_rollback(True)
    assert birds.fetch_category("birds") == BIRDS


def test_an_old_snapshot_is_not_kept_under_a_new_version(birds, each_store, elsewhere):
    with autocache_refs.scope(), transaction.atomic():
        if connection.vendor == "postgresql":
            connection.cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        Reference.objects.count()
        elsewhere(lambda: (birds.update_model("birds", "auk", {}), birds.update_model("fish", "cod", {})))
        elsewhere(lambda: (Reference.cache.version(), Category.cache.version()))
        birds.fetch_all_categories()
    assert birds.list_categories() == ["birds", "fish"]
    assert "auk" in birds.fetch_category("birds")


def test_names_that_a_collation_would_merge_stay_distinct(rows):
    names = ["resume", "Resume", "résumé", "resume ", "ß", "ss", "🦉", "🐦"]
    for name in names:
        rows.update_model("words", name, {"is": name})
        rows.update_model(name, "only", {"is": name})
    assert list(rows.fetch_category("words")) == names
    assert [rows.get_model("words", name)["is"] for name in names] == names
    assert [rows.get_model(name, "only")["is"] for name in names] == names
    assert Reference.objects.filter(name__icontains="RESUME").count() == 3


def test_the_orm_cannot_store_a_bad_record(birds):
    for bad in ({"n": float("inf")}, "not json", [1]):
        with pytest.raises(InvalidData):
            Reference.objects.update(record=bad)
    with pytest.raises(InvalidData, match="slash"):
        Category.objects.create(name="a/b")
    assert birds.fetch_category("birds") == BIRDS


@pytest.mark.parametrize("format", ["json", "xml"])
def test_fixtures_load_back_equal(birds, format):
    dumped = serializers.serialize(format, Reference.objects.all())
    Reference.objects.all().delete()
    for row in serializers.deserialize(format, dumped):
        row.save()
    assert same(birds.fetch_category("birds"), BIRDS)


def test_the_migration_matches_the_models(rows):
    assert "No changes" in run("makemigrations", "autocache_refs", "--check", "--dry-run")


def in_thread(function):
    def call(*args):
        try:
            return function(*args)
        finally:
            connections.close_all()

    return call


def test_concurrent_writers_lose_nothing(rows):
    write = in_thread(lambda n: rows.update_model("new", f"r{n % 4}", {"n": n}, logical_user_id="u"))
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write, range(12)))
    assert sorted(rows.fetch_category("new")) == ["r0", "r1", "r2", "r3"]
    assert sorted(event[0] for event in events()) == ["create"] * 4 + ["update"] * 8


def test_concurrent_misses_share_one_load(birds, monkeypatch):
    birds.get_model("birds", "crow"), Reference.cache.version()
    waiting, others = count_waiters(monkeypatch), []

    def start_others(execute, sql, *rest):
        if "autocache_refs_reference" in sql and not others:
            others.extend(threads.submit(in_thread(birds.fetch_category), "birds") for _ in range(3))
            assert all(waiting.acquire(timeout=20) for _ in others)
        return execute(sql, *rest)

    with ThreadPoolExecutor(3) as threads, connection.execute_wrapper(start_others):
        assert birds.fetch_category("birds") == BIRDS
    assert [other.result() for other in others] == [BIRDS] * 3
    assert birds.get_statistics()["fetches"] == 1


def test_snapshots_are_bounded_but_the_latest_is_kept():
    kept = Snapshots(2 * (OVERHEAD + 10))
    for key, size in [("a", 10), ("b", 10), ("a", 10), ("c", 10)]:
        kept.get(key, 1, lambda size=size: Snapshot(b"x" * size))
    assert [kept.version_of(key) for key in "abc"] == [1, None, 1]
    kept.get("huge", 1, lambda: Snapshot(b"x" * 10_000))
    assert (kept.version_of("huge"), kept.size) == (1, OVERHEAD + 10_000)


def test_payloads():
    assert AuditPayload.from_create({"a": 1}) == {"after": {"a": 1}}
    assert AuditPayload.from_delete({"a": 1}) == {"before": {"a": 1}}
    delta = AuditPayload.from_update({"same": [1], "gone": 2, "n": 1}, {"same": [1], "n": True, "new": 3})
    sides = {"gone": {"old": 2, "new": None}, "n": {"old": 1, "new": True}, "new": {"old": None, "new": 3}}
    assert same(delta, {"delta": sides})


class OwnWriter(Writer):
    def append_event(self, **event):
        super().append_event(**event | {"request_id": "own"})


@pytest.mark.parametrize("writer", [Writer, OwnWriter])
def test_a_failed_audit_breaks_neither_the_write_nor_its_transaction(rows, caplog, writer):
    def sabotage(execute, sql, *rest):
        return execute(sql.replace("autocache_refs_auditevent", "no_such_table"), *rest)

    manager = ModelReferenceManager(audit_writer=writer())
    with transaction.atomic():
        with connection.execute_wrapper(sabotage):
            manager.update_model("birds", "auk", {}, logical_user_id="u")
        manager.update_model("birds", "tern", {}, logical_user_id="u")
    assert list(rows.fetch_category("birds")) == ["auk", "tern"]
    event = AuditEvent.objects.get()
    assert (event.model_name, event.request_id) == ("tern", "own" if writer is OwnWriter else None)
    assert "could not be audited" in caplog.text
