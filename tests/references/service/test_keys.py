import logging

import pytest
from django.contrib.auth.models import AnonymousUser, User
from django.utils.log import AdminEmailHandler

from autocache_refs.models import QueuedChange
from autocache_refs.references.horde.service import keys
from tests.references.service.support import ANONYMOUS, QUEUE, Caller, image

REQUESTS = [
    ("POST", "v2/image_generation"),
    ("POST", "v2/image_generation/add"),
    ("PUT", "v2/image_generation/model/Dawn"),
    ("DELETE", "v2/image_generation/model/Dawn"),
]
DECISIONS = [("POST", QUEUE + path) for path in ("batches", "apply", "apply_batch/1", "changes/1/apply")]
READS = ["changes", "changes/1", "changes/1/diff", "audit/current", "audit/batches", "audit/batches/1"]
READS = ["v2/me/roles", "v2/clip/pending", *(QUEUE + path for path in READS)]


def crash(user):
    raise RuntimeError


def statuses(key, calls):
    return {Caller(key).status(method, path, image("Dawn")) for method, path in calls}


def test_who_may_do_what(primary, serve, configure):
    for key in (None, "wrong", "key-of-nobody", "key-of-\0", "key-of-" + "x" * 600):
        assert statuses(key, [*REQUESTS, *DECISIONS, *(("GET", path) for path in READS)]) == {401}
    for key in (ANONYMOUS, "key-of-reader"):
        assert statuses(key, [("GET", path) for path in READS]) == {200, 404}
        assert statuses(key, REQUESTS + DECISIONS) == {403}
    assert statuses("key-of-requestor", DECISIONS) == {403}
    serve(MODE="replica")
    assert statuses("key-of-approver", REQUESTS + DECISIONS) == {503}
    configure(REFERENCES={})
    assert statuses("key-of-approver", REQUESTS + DECISIONS) == {405}
    assert not QueuedChange.objects.exists()


def test_roles(primary, requestor, approver):
    assert approver.get("v2/me/roles") == {
        "user_id": str(User.objects.get(username="approver").pk),
        "username": "approver",
        "roles": ["requestor", "approver"],
        "is_requestor": True,
        "is_approver": True,
        "is_license_editor": False,
    }
    assert requestor.get("v2/me/roles")["roles"] == ["requestor"]
    assert Caller(ANONYMOUS).get("v2/me/roles")["roles"] == []
    assert "private" in requestor.send("GET", "v2/me/roles")["Cache-Control"]
    User.objects.update(is_active=False)
    approver.get("v2/me/roles", 401)


def test_only_a_key_that_gives_a_user_counts(primary, serve, anyone):
    anyone.client.force_login(User.objects.create_superuser("editor"))
    assert anyone.status("POST", "v2/clip", image("a")) == 401
    for answer in (True, "approver", AnonymousUser()):
        serve(API_KEY_USER=lambda key, answer=answer: answer)
        assert Caller("k").status("GET", "v2/me/roles") == 401


@pytest.mark.parametrize("debug", [False, True])
def test_no_log_or_error_report_holds_a_key(primary, serve, settings, monkeypatch, caplog, debug):
    settings.DEBUG, reports = debug, []
    monkeypatch.setattr(AdminEmailHandler, "send_mail", lambda _, *a, **k: reports.append(f"{a} {k}"))
    monkeypatch.setattr(
        logging.getLogger("django.request"), "handlers", [AdminEmailHandler(include_html=True)]
    )
    settings.ADMINS = ["admin@example.org"]
    secret = "key-of-approver"
    caller = Caller(secret)
    caller.client.raise_request_exception = False
    monkeypatch.setattr(keys, "roles_of", crash)
    crashed = caller.send("POST", "v2/clip", image("a"))
    serve(API_KEY_USER={}.__getitem__)
    failed = caller.send("POST", "v2/clip", image("a"))

    assert (crashed.status_code, failed.status_code) == (500, 503)
    assert "API_KEY_USER raised KeyError" in caplog.text
    assert "HTTP_APIKEY" in reports[0] and "local vars" in reports[0].lower()
    assert secret not in "".join(reports) + crashed.text + failed.text + caplog.text
