"""The admin's upload, dry run and confirm."""

import json

import pytest
from django.contrib.auth.models import Permission, User
from django.core.files.uploadedfile import SimpleUploadedFile
from django.test import Client

from autocache_refs.admin import uploads
from autocache_refs.models import Category
from autocache_refs.references.formats import decoding
from tests.references.support import BIRDS, OLD_BIRDS, events, same, write
from tests.references.test_formats import workbook
from tests.support.browser import browser_page, screenshot, sign_in
from tests.support.queries import queries

LIST = "/admin/autocache_refs/category/"
UPLOAD = f"{LIST}upload/"
REFRESH = ["change_category", "add_reference", "change_reference"]
NEW = {"auk": {"z": 1.0, "a": 2**70}, "wren": {"song": "warble"}}


def allow(user, *names):
    user.user_permissions.set(
        Permission.objects.filter(codename__in=names, content_type__app_label="autocache_refs")
    )


@pytest.fixture
def editor(birds, client):
    user = User.objects.create(username="editor", is_staff=True)
    allow(user, *REFRESH, "add_category", "delete_reference")
    client.force_login(user)
    return user


def upload(client, content, name="birds.json", **fields):
    data = content if isinstance(content, bytes) else json.dumps(content).encode()
    return client.post(UPLOAD, {"file": SimpleUploadedFile(name, data), **fields})


def confirm(client, dry_run, **fields):
    return client.post(UPLOAD, {"upload": dry_run.context["signed"], **fields})


@pytest.mark.databases
def test_a_dry_run_writes_nothing_and_confirming_is_audited(editor, client, birds):
    birds.warm_cache()
    with queries() as seen:
        dry_run = upload(client, NEW, prune="on")
    assert all(sql.startswith("SELECT") for sql in seen)
    assert "1 added, 1 changed, 2 removed" in dry_run.text and "crow (legacy form)" in dry_run.text
    assert confirm(client, dry_run).url == LIST
    assert same(birds.fetch_category("birds"), NEW)
    assert sorted(event[0] for event in events()) == ["create", "delete", "delete", "delete", "update"]
    assert {event[4] for event in events()} == {"editor"}
    again = confirm(client, dry_run)
    assert "nothing to write" in again.text and "Confirm" not in again.text and len(events()) == 5


@pytest.mark.databases
@pytest.mark.parametrize("name", ["wren", "crow", "tern"], ids=["changed", "removed", "not shown"])
def test_confirming_does_only_what_was_shown(editor, client, birds, name):
    dry_run = upload(client, NEW, prune="on")
    birds.update_model("birds", name, {"song": "meanwhile"})
    before = birds.fetch_category("birds")
    second = confirm(client, dry_run)
    assert "changed after your dry run" in second.text and "meanwhile" in second.text
    assert (birds.fetch_category("birds"), events()) == (before, [])
    confirm(client, second)
    assert birds.fetch_category("birds") == NEW


def test_a_confirmation_cannot_be_altered_borrowed_or_kept(editor, client, birds, monkeypatch):
    dry_run = upload(client, NEW)
    other = Client()
    other.force_login(User.objects.create_superuser("other"))
    assert "not yours" in confirm(other, dry_run).text
    assert "not yours" in client.post(UPLOAD, {"upload": "x" + dry_run.context["signed"]}).text
    with monkeypatch.context() as patch:
        patch.setattr(uploads, "CONFIRM_SECONDS", -1)
        assert "expired" in confirm(client, dry_run).text
    strict = Client(enforce_csrf_checks=True)
    strict.force_login(editor)
    assert confirm(strict, dry_run).status_code == 403
    assert birds.fetch_category("birds") == BIRDS
    confirm(client, dry_run, prune="on", category="fish")
    assert birds.fetch_all_categories() == {"birds": BIRDS | NEW}


def test_the_prune_guard(editor, client, birds):
    refused = upload(client, b"", "birds.jsonl", prune="on")
    assert "would delete all 3" in refused.text and "Confirm" not in refused.text
    confirm(client, upload(client, {}, prune="on", mass_prune="on"))
    assert (birds.fetch_category("birds"), list(birds.get_legacy_json("birds"))) == ({}, ["v1/only"])


def test_permissions_are_checked_at_both_steps(editor, client, birds, configure):
    pruning, adding = upload(client, NEW, prune="on"), upload(client, NEW, category="fish")
    allow(editor, *REFRESH)
    assert "Upload a file" in client.get(LIST).text and "Delete the records" not in client.get(UPLOAD).text
    assert upload(client, NEW, prune="on").status_code == confirm(client, pruning).status_code == 403
    for page in (upload(client, NEW, category="fish"), confirm(client, adding)):
        assert "you may not add one" in page.text
    plain = upload(client, NEW)
    for missing in REFRESH:
        allow(editor, "view_category", *set(REFRESH) - {missing})
        assert "Upload a file" not in client.get(LIST).text
        assert client.get(UPLOAD).status_code == confirm(client, plain).status_code == 403
    allow(editor, *REFRESH)
    configure(REFERENCES={"MODE": "replica"})
    assert confirm(client, plain).status_code == 403
    client.logout()
    assert "login" in confirm(client, plain).url
    assert birds.fetch_all_categories() == {"birds": BIRDS} and birds.get_legacy_json("birds") == OLD_BIRDS


def test_other_formats_and_code_pages(editor, client, birds):
    table = "name,parameters_bn\ncafé,1\n".encode("cp1252")
    assert "under Encoding" in upload(client, table, "models.csv").text
    confirm(client, upload(client, table, "models.csv", format="horde-legacy", encoding="cp1252"))
    assert birds.get_model("text_generation", "café")["parameters"] == 10**9
    assert len(birds.get_legacy_json("text_generation")) == 3
    confirm(client, upload(client, b"{}", "empty.yaml"))
    assert birds.fetch_category("empty") == {}


@pytest.mark.parametrize(
    ("content", "fields", "cause"),
    [
        (b'{\n"a": NaN}', {}, "birds.json, line 2"),
        (b"", {}, "there is no JSON"),
        (NEW, {"category": "../a"}, "slash"),
        (NEW, {"encoding": "klingon"}, "text encoding"),
        (b" " * 9001, {}, "larger than the limit"),
        ({str(n): {"n": n**9} for n in range(190)}, {}, "DATA_UPLOAD_MAX_MEMORY_SIZE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_upload_is_explained(editor, client, settings, monkeypatch, content, fields, cause):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 2000
    monkeypatch.setattr(decoding, "MAX_FILE_SIZE", 9000)
    page = upload(client, content, **fields).text
    assert cause in page and "Confirm" not in page and Category.objects.count() == 1


def test_a_long_dry_run_is_bounded_and_escaped(editor, client, monkeypatch):
    monkeypatch.setattr(uploads, "MAX_NAMES", 5)
    page = upload(client, {f"<i>{n}": {"<b>": "<u>"} for n in range(60)}, "<s>.json").text
    assert "Added (60)" in page and "&lt;i&gt;54, and 5 more" in page and page.count("<summary>") == 50
    assert not any(tag in page for tag in ("<i>", "<b>", "<u>", "<s>"))


def test_uploading_a_workbook_in_a_browser(live_site, tmp_path):
    User.objects.create_superuser("editor", password="pw")
    rows = [["Spring survey"], [], ["name", "song", "grams"], ["wren", "warble", 9.5], ["auk", "growl", 700]]
    with browser_page(live_site) as page:
        sign_in(page, "editor", "pw")
        page.goto(LIST)
        page.get_by_role("link", name="Upload a file").click()
        page.get_by_label("Category:").fill("birds")
        page.get_by_label("Delete the records that the file lacks").check()
        page.get_by_label("File:").set_input_files(write(tmp_path / "survey.xlsx", workbook(data=rows[:3])))
        page.get_by_role("button", name="Show the changes").click()
        assert "would delete all 3" in page.inner_text(".errornote")
        screenshot(page, "upload")
        page.get_by_label("File:").set_input_files(write(tmp_path / "survey.xlsx", workbook(data=rows)))
        page.get_by_role("button", name="Show the changes").click()
        assert "1 added, 1 changed, 2 removed" in page.inner_text(".reference-outcome")
        assert '+   "song": "warble",' in page.locator("ins:visible").all_inner_texts()
        page.locator("summary", has_text="auk").click()
        screenshot(page, "upload-dry-run")
        assert "<h1>trill" in page.request.get("/birds/wren").text()
        page.set_viewport_size({"width": 360, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.get_by_role("button", name="Confirm").click()
        assert "survey.xlsx into birds: 1 added" in page.inner_text(".messagelist .success")
        page.goto("/birds/wren")
        assert page.inner_text("h1") == "warble"
    assert len(events()) == 5
