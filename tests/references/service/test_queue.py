import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.contrib.auth.models import User
from django.db import OperationalError, connection, connections

from autocache_refs.models import AuditEvent, Category, ChangeBatch, QueuedChange, ServiceMark
from autocache_refs.references import DatabaseBackend
from autocache_refs.references.api.inputs import MAX_BODY
from tests.references.service.support import ANONYMOUS, DAWN, QUEUE, Caller, image
from tests.references.support import events, same, write

pytestmark = pytest.mark.databases

IMAGES = "v2/image_generation"


def test_only_applying_writes_the_record(primary, requestor, approver):
    record = image('lab/Noon "é" 🦉', z=1.0, a=2**40)
    change = requestor("POST", f"{IMAGES}/add", record, 202)
    assert {name for name, value in change.items() if value is not None} == {
        *("change_id", "category", "model_name", "operation", "payload", "status", "updated_at"),
        *("requested_by", "requested_username", "requested_at"),
    }
    assert change["requested_by"] == str(User.objects.get(username="requestor").pk)
    assert (change["status"], change["operation"], change["payload"]) == ("pending", "create", record)
    approver.apply(change["change_id"], 400)
    batch = approver.approve(change["change_id"])
    assert requestor.get(IMAGES) == {"Dawn": DAWN} and events() == []

    applied = approver("POST", f"{QUEUE}changes/{change['change_id']}/apply", {"job_id": "job"})["record"]
    assert (applied["status"], applied["batch_id"], applied["batch_title"]) == ("applied", batch, "Weekly")
    assert applied["approved_username"] == applied["applied_username"] == "approver"
    assert same(requestor.get(IMAGES)[record["name"]], record)
    approver.apply(change["change_id"], 400)
    assert events() == [("create", "v2", "image_generation", record["name"], "approver")]
    assert AuditEvent.objects.get().request_id == "job"


def test_refusals(primary, requestor, settings):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = None
    for method, path, body, status, cause in [
        ("POST", IMAGES, DAWN, 409, "already"),
        ("PUT", f"{IMAGES}/model/Noon", DAWN, 400, "'Noon'"),
        ("PUT", f"{IMAGES}/model/dawn", image("dawn"), 404, "no record"),
        ("DELETE", f"{IMAGES}/model/Noon", None, 404, "no record"),
        ("DELETE", f"{IMAGES}/model/%00", None, 404, "no record"),
        ("POST", "v2/fish", image("a"), 422, "no category"),
        ("POST", IMAGES, image(" "), 422, "empty"),
        ("POST", IMAGES, image("a\\b"), 422, "backslash"),
        ("POST", IMAGES, image("a" * 256), 422, "255"),
        ("POST", IMAGES, image(7), 422, "not text"),
        ("POST", IMAGES, image("a", baseline="other"), 422, "image_baselines"),
        ("POST", IMAGES, image("a", baseline=[]), 422, "must be text"),
        ("POST", IMAGES, image("a", tags=[1]), 422, "list of text"),
        ("POST", IMAGES, image("a", x="\0"), 422, "NUL"),
        ("POST", IMAGES, image("a", x="\ud800"), 422, "surrogate"),
        ("POST", IMAGES, image("a", x=float("nan")), 422, "NaN"),
        ("POST", IMAGES, None, 422, '"name"'),
        ("POST", IMAGES, [], 422, "object"),
        ("POST", IMAGES, b'{"name": ', 422, "ends early"),
        ("POST", IMAGES, b"\xff", 422, "UTF-8"),
        ("POST", IMAGES, b"[" * 100_000, 422, "nesting"),
        ("POST", IMAGES, b" " * (MAX_BODY + 1), 413, "limit"),
        ("POST", "v2/text_generation", {"name": "koboldcpp/a"}, 400, "aphrodite/"),
        ("PATCH", IMAGES, DAWN, 405, "POST"),
        ("POST", "v1/image_generation", DAWN, 405, "GET"),
    ]:
        assert cause in requestor(method, path, body, status)["detail"]
    assert not QueuedChange.objects.exists()


def test_a_known_category_begins_with_its_first_applied_change(serve, approver):
    manager = serve()
    change = approver.create("a", baseline="any, since none is listed")
    approver.approve(change)
    assert manager.list_categories() == []
    approver.apply(change)
    assert manager.list_categories() == ["image_generation"]


def test_an_update_keeps_its_origin_and_the_latest_licence(primary, approver):
    omitted = approver.update("Dawn", metadata={"created_by": "forged", "n": 1})
    assert approver.get(f"{IMAGES}/pending")["Dawn"]["licensing"] == DAWN["licensing"]
    given = approver.update("Dawn", licensing={"license_expression": "ISC"})
    approver.approve(omitted, given)
    approver("POST", f"{QUEUE}apply", {"change_ids": [given, omitted]})
    metadata = {"created_by": "importer", "n": 1, "created_at": 5}
    expected = image("Dawn", metadata=metadata, licensing={"license_expression": "ISC"})
    assert primary.get_model("image_generation", "Dawn") == expected


def test_pending_has_the_latest_waiting_record_of_each_name(primary, approver):
    approver.create("a", version="1")
    approver.approve(approver.create("a", version="2"), done := approver.create("done"))
    approver.apply(done)
    approver("POST", f"{QUEUE}batches", {"rejected_ids": [approver.create("a")], "reject_reason": "No."})
    approver.delete("Dawn")
    approver.create("b", "clip")
    assert Caller(ANONYMOUS).get(f"{IMAGES}/pending") == {"a": image("a", version="2")}


def test_a_review_is_all_or_nothing(primary, approver):
    first, second, third = map(approver.create, "abc")
    approver.approve(third)
    for body, status in [
        ({"approved_ids": [first, third]}, 400),
        ({"approved_ids": [first, 2**62]}, 400),
        ({"approved_ids": [first], "rejected_ids": [third], "reject_reason": "No."}, 400),
        ({"approved_ids": [first], "rejected_ids": [first], "reject_reason": "No."}, 422),
        ({"approved_ids": [first], "rejected_ids": [second], "reject_reason": " "}, 422),
        ({"approved_ids": [first], "batch_title": "x" * 256}, 422),
        ({"batch_title": "Nothing"}, 422),
        *(({"approved_ids": ids}, 422) for ids in (first, [True], ["1"], [2**70], list(range(501)))),
    ]:
        approver("POST", f"{QUEUE}batches", body, status)
    assert approver.state(first, second, third) == ["pending", "pending", "approved"]
    body = {"batch_title": "Mixed", "approved_ids": [first], "rejected_ids": [second], "reject_reason": "No."}
    answer = approver("POST", f"{QUEUE}batches", body)
    (approved,), (rejected,) = answer["approved"], answer["rejected"]
    assert (approved["batch_id"], approved["reject_reason"]) == (answer["batch_id"], None)
    assert (rejected["status"], rejected["reject_reason"], rejected["batch_id"]) == ("rejected", "No.", None)


def test_batches(primary, approver):
    a, b, c, d, e = map(approver.create, "abcde")
    first = approver.approve(a, title="First")
    assert approver.approve(b) == first
    approver.apply(a)
    assert approver.approve(c) == first
    applied = approver("POST", f"{QUEUE}apply_batch/{first}")["applied"]
    assert [change["change_id"] for change in applied] == [b, c]
    assert approver("POST", f"{QUEUE}apply_batch/{first}") == {"applied": []}
    second = approver.approve(d)

    page = approver.get(f"{QUEUE}audit/batches?limit=1")
    assert [(batch["batch_id"], batch["applied_at"]) for batch in page["batches"]] == [(second, None)]
    page = approver.get(f"{QUEUE}audit/batches?limit=1&cursor={page['next_cursor']}")
    (batch,) = page["batches"]
    assert (batch["batch_title"], batch["total_change_count"], page["next_cursor"]) == ("First", 3, None)
    assert batch["applied_at"] == applied[-1]["applied_at"]
    assert [each["change_id"] for each in approver.get(f"{QUEUE}audit/batches/{first}")["changes"]] == [
        a,
        b,
        c,
    ]
    current = approver.get(f"{QUEUE}audit/current")
    assert ([each["change_id"] for each in current["pending_changes"]], current["total_pending"]) == ([e], 1)
    approver.get(f"{QUEUE}audit/batches?limit=51", 422)
    for missing in (0, 10**30):
        approver.get(f"{QUEUE}audit/batches/{missing}", 404)
        approver("POST", f"{QUEUE}apply_batch/{missing}", status=404)
        approver.apply(missing, 404)


def test_listing_changes(primary, requestor, approver):
    a, b, c = requestor.create("a"), approver.create("A"), requestor.create("c", "clip")
    batch = approver.approve(b)
    for query, ids in {
        "": [a, b, c],
        "statuses=approved&statuses=applying": [b],
        "categories=clip&categories=ti": [c],
        f"requested_by={requestor.get('v2/me/roles')['user_id']}": [a, c],
        f"batch_id={batch}": [b],
        "model_name=a": [a],
        "offset=1&limit=1": [b],
        f"offset={2**62}": [],
    }.items():
        assert [item["change_id"] for item in requestor.get(f"{QUEUE}changes?{query}")["items"]] == ids
    page = requestor.get(f"{QUEUE}changes?offset=3")
    assert page == {"items": [], "total": 3, "offset": 3, "limit": 50}
    for query in ("statuses=lost", "limit=501", "batch_id=x", "model_name=%00"):
        requestor.get(f"{QUEUE}changes?{query}", 422)


def test_diffs(primary, requestor):
    change = requestor.update("Dawn", nsfw=True, style="photo", tags=DAWN["tags"])
    found = requestor.get(f"{QUEUE}changes/{change}/diff")
    assert (found["current_state"], found["net_operation"]) == (DAWN, "modified")
    assert [tuple(each.values()) for each in found["field_diffs"]] == [
        ("nsfw", False, True, "modified"),
        ("metadata.note", "first", None, "removed"),
        ("style", None, "photo", "added"),
    ]
    for change, net in {
        requestor.create("a", "ti"): "added",
        requestor.delete("Dawn"): "deleted",
        requestor.update(**DAWN): "unchanged",
    }.items():
        assert requestor.get(f"{QUEUE}changes/{change}/diff")["net_operation"] == net


def test_a_change_that_was_overtaken_ends_the_run_and_overwrites_nothing(primary, approver):
    ids = [approver.delete("Dawn"), approver.update("Dawn"), approver.create("a")]
    batch = approver.approve(*ids)
    answer = approver("POST", f"{QUEUE}apply_batch/{batch}", status=400)
    assert ([each["change_id"] for each in answer["applied"]], answer["failed_change_id"]) == (
        ids[:1],
        ids[1],
    )
    assert "no record 'Dawn'" in answer["failed_error"]
    primary.update_model("image_generation", "a", {"by": "hand"})
    approver.apply(ids[2], 400)
    assert approver.state(*ids) == ["applied", "approved", "approved"]
    assert primary.fetch_category("image_generation") == {"a": {"by": "hand"}}
    assert approver("POST", f"{QUEUE}apply", {"change_ids": [0]}, 404)["failed_change_id"] == 0


def test_a_failure_after_the_write_undoes_all_of_it(primary, approver, monkeypatch):
    def fails(self, *args, write=DatabaseBackend._update):
        write(self, *args)
        raise OperationalError("the disk is full")

    approver.approve(change := approver.create("a", "clip"))
    with monkeypatch.context() as patch:
        patch.setattr(DatabaseBackend, "_update", fails)
        approver.apply(change, 503)
    assert (approver.state(change), events(), primary.fetch_category("clip")) == (["approved"], [], None)
    assert ChangeBatch.objects.get().applied_at is None
    approver.apply(change)
    assert len(events()) == 1


def test_a_primary_that_keeps_files(serve, approver, tmp_path):
    manager = serve(BACKEND="filesystem", OPTIONS={"base_path": tmp_path})
    approver.approve(change := approver.create("a", "clip"))
    write(tmp_path / "clip.json", "{")
    approver.apply(change, 503)
    write(tmp_path / "clip.json", {})
    approver.apply(change)
    assert manager.fetch_category("clip") == {"a": image("a")} and len(events()) == 1
    assert not Category.objects.exists()


def race(calls, at="^(UPDATE|INSERT)"):
    """No request runs its first statement that matches `at` until all of them have come to theirs."""
    barrier, arrived = threading.Barrier(len(calls), timeout=20), threading.local()

    def meet(execute, sql, *args):
        if re.search(at, sql) and not vars(arrived):
            arrived.here = barrier.wait()
        return execute(sql, *args)

    def run(call):
        try:
            connection.ensure_connection()
            with connection.execute_wrapper(meet):
                return Caller("key-of-approver").send("POST", QUEUE + call[0], call[1])
        finally:
            connections.close_all()

    with ThreadPoolExecutor(len(calls)) as threads:
        return list(threads.map(run, calls))


@pytest.mark.parametrize("operation", ["create", "update", "delete"])
def test_approvers_who_race_apply_a_change_once(primary, approver, each_store, operation):
    change = getattr(approver, operation)("Noon" if operation == "create" else "Dawn")
    batch = approver.approve(change)
    calls = [
        (f"changes/{change}/apply", None),
        ("apply", {"change_ids": [change]}),
        (f"apply_batch/{batch}", None),
    ]
    answers = race(calls * 2)
    assert sorted(answer.status_code for answer in answers) == [200, *[400] * 5]
    assert [event[0] for event in events()] == [operation]
    assert approver.state(change) == ["applied"]


def test_approvers_who_race_start_one_batch(primary, approver):
    ids = list(map(approver.create, "abcd"))
    assert not ServiceMark.objects.exists()  # so they race to create the lock, too
    answers = race([("batches", {"approved_ids": [change]}) for change in ids], at="servicemark|^INSERT")
    assert {answer.json()["batch_id"] for answer in answers} == {ChangeBatch.objects.get().pk}


def test_a_change_is_not_both_approved_and_rejected(primary, approver):
    change = approver.create("a")
    bodies = [{"approved_ids": [change]}, {"rejected_ids": [change], "reject_reason": "No."}]
    answers = race([("batches", body) for body in bodies * 2])
    assert sorted(answer.status_code for answer in answers) == [200, 400, 400, 400]
    row = QueuedChange.objects.get()
    assert (row.approved_at is None) != (row.rejected_at is None)


def test_two_creates_of_one_name_that_race_do_not_overwrite(primary, approver):
    ids = [approver.create("a", version=version) for version in "12"]
    approver.approve(*ids)
    answers = race([(f"changes/{change}/apply", None) for change in ids])
    (winner,) = [answer.json()["record"] for answer in answers if answer.status_code == 200]
    assert primary.get_model("image_generation", "a") == winner["payload"] and len(events()) == 1
