import json

import pytest
from django.contrib.auth.models import Permission, User

from autocache_refs.models import AuditEvent, Category, Reference
from autocache_refs.references.records import dumps
from tests.references.support import BIRDS, events, same, write
from tests.support.browser import browser_page, screenshot, sign_in

ADMIN = "/admin/autocache_refs/"


@pytest.fixture
def editor(birds, client):
    client.force_login(User.objects.create_superuser("editor", password="pw"))
    birds.warm_cache()
    return client


def fields(row, prefix="", **changes):
    forms = {
        form: "" if (value := getattr(row, form)) is None else dumps(value) for form in ("record", "legacy")
    }
    values = {"id": row.pk, "category": row.category_id, "name": row.name, **forms, **changes}
    return {prefix + key: value for key, value in values.items()}


def edit(client, which, **changes):
    row = Reference.objects.get(name=which)
    return client.post(f"{ADMIN}reference/{row.pk}/change/", fields(row, **changes))


def act(client, model, action, queryset):
    data = {"action": action, "_selected_action": [row.pk for row in queryset], "post": "yes"}
    return client.post(f"{ADMIN}{model}/", data, follow=True)


@pytest.mark.databases
def test_edits_and_renames(editor, birds):
    edit(editor, "wren")
    assert events() == []
    edit(editor, "wren", record=json.dumps({**BIRDS["wren"], "mass": 1}))
    edit(editor, "crow", name="Crow ", legacy="")
    assert same(birds.get_model("birds", "wren")["mass"], 1)
    assert list(birds.fetch_category("birds"))[2] == "Crow "
    assert events() == [
        ("update", "v2", "birds", "wren", "editor"),
        ("delete", "v2", "birds", "crow", "editor"),
        ("delete", "legacy", "birds", "crow", "editor"),
        ("create", "v2", "birds", "Crow ", "editor"),
    ]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"record": '{"typed": 1,\n"typed": 2}'}, "line 2: duplicate"),
        ({"record": '{"typed": NaN}'}, "NaN"),
        ({"record": "[]"}, "must be a JSON object"),
        ({"record": "", "legacy": " "}, "Enter a record"),
        ({"name": "wren"}, "already exists"),
        ({"name": " "}, "is empty"),
    ],
)
def test_a_bad_edit_is_explained_and_keeps_the_text(editor, birds, changes, cause):
    page = edit(editor, "crow", **changes).text
    assert cause in page and ("typed" in page) == ("typed" in str(changes))
    assert birds.fetch_category("birds") == BIRDS


def test_inlines(editor, birds):
    rows = list(Reference.objects.all())
    data = {"references-TOTAL_FORMS": len(rows) + 1, "references-INITIAL_FORMS": len(rows)}
    changes = {"wren": {"record": "{}"}, "v1/only": {"DELETE": "on"}}
    for index, row in enumerate(rows):
        data |= fields(row, f"references-{index}-", **changes.get(row.name, {}))
    data |= {f"references-{len(rows)}-name": "auk", f"references-{len(rows)}-record": "{}"}
    assert editor.post(f"{ADMIN}category/{rows[0].category_id}/change/", data).status_code == 302
    assert same(birds.fetch_category("birds"), {**BIRDS, "wren": {}, "auk": {}})
    assert [(event[0], event[3]) for event in events()] == [
        ("delete", "v1/only"),
        ("update", "wren"),
        ("create", "auk"),
    ]


def test_adding_a_category(editor, birds):
    data = {"references-TOTAL_FORMS": 1, "references-INITIAL_FORMS": 0}
    data |= {"references-0-name": "cod", "references-0-record": "{}"}
    assert "slash" in editor.post(f"{ADMIN}category/add/", {"name": "a/b", **data}).text
    editor.post(f"{ADMIN}category/add/", {"name": "fish", **data})
    assert birds.fetch_category("fish") == {"cod": {}}
    assert events() == [("create", "v2", "fish", "cod", "editor")]


def test_a_large_category_has_no_inlines(editor):
    category = Category.objects.get()
    Reference.objects.bulk_create(Reference(category=category, name=str(n), record={}) for n in range(60))
    page = editor.get(f"{ADMIN}category/{category.pk}/change/").text
    assert "63 records" in page and "TOTAL_FORMS" not in page
    assert editor.post(f"{ADMIN}category/{category.pk}/change/").status_code == 302


@pytest.mark.databases
def test_bulk_deletes(editor, birds):
    act(editor, "reference", "delete_selected", Reference.objects.filter(name="wren"))
    assert ("wren" in birds.fetch_category("birds"), len(events())) == (False, 2)
    act(editor, "category", "delete_selected", Category.objects.all())
    assert birds.fetch_category("birds") is None
    assert [(event[0], event[4]) for event in events()] == [("delete", "editor")] * 6


def test_the_refresh_action(editor, birds, configure, tmp_path):
    Category.objects.create(name="<fish>")
    assert "There is no source" in act(editor, "category", "refresh_from_source", Category.objects.all()).text
    configure(REFERENCES={"SOURCE": write(tmp_path / "birds.json", {"auk": {}}).parent, "MODE": "replica"})
    page = act(editor, "category", "refresh_from_source", Category.objects.all()).text
    assert "irds: 1 added" in page and "&lt;fish&gt; was not refreshed" in page
    assert events() == [("create", "v2", "birds", "auk", "editor")]
    assert edit(editor, "auk", record='{"n": 1}').status_code == 403


@pytest.mark.databases
def test_search_and_filters(editor):
    for query, names in {
        "q=WREN": ["wren"],
        "q=V1/ONLY": ["v1/only"],
        "q=caw": ["crow"],
        "q=skrík": ['owl/barn "pale" 100%'],
        "forms=legacy": ["v1/only"],
    }.items():
        assert [
            row.name for row in editor.get(f"{ADMIN}reference/?{query}").context["cl"].result_list
        ] == names


def test_history_is_read_only_and_escaped(editor, birds):
    birds.update_model("birds", "crow", {"song": "<script>", "<b>": 1}, logical_user_id="<i>")
    url = f"{ADMIN}auditevent/{AuditEvent.objects.get().pk}/"
    page = editor.get(f"{url}change/").text
    assert "<del>- &quot;caw&quot;</del><ins>+ &quot;&lt;script&gt;&quot;</ins>" in page
    listing = editor.get(f"{ADMIN}auditevent/?category=birds&model_name=crow").text
    assert "&lt;b&gt;" in listing and not any(tag in page + listing for tag in ("<b>", "<i>"))
    for target in (f"{url}change/", f"{url}delete/", f"{ADMIN}auditevent/add/"):
        assert editor.post(target, {"post": "yes"}).status_code == 403


def test_permissions(birds, client):
    user = User.objects.create(username="viewer", is_staff=True)
    allowed = ["view_reference", "view_category", "delete_category"]
    user.user_permissions.set(
        Permission.objects.filter(codename__in=allowed, content_type__app_label="autocache_refs")
    )
    client.force_login(user)
    wren = Reference.objects.get(name="wren")
    for url in (f"reference/{wren.pk}/change/", f"category/{wren.category_id}/change/"):
        assert "&quot;mass&quot;: 1.0" in client.get(ADMIN + url).text
    assert "refresh_from_source" not in client.get(f"{ADMIN}category/").text
    assert client.post(f"{ADMIN}category/{wren.category_id}/delete/", {"post": "yes"}).status_code == 403


def test_an_edit_in_a_browser_shows_on_the_next_load_of_a_cached_page(live_site):
    User.objects.create_superuser("editor", password="pw")
    with browser_page(live_site) as page:
        page.goto("/birds/wren")
        page.reload()
        assert (page.inner_text("h1"), page.inner_text("p")) == ("trill", "0 queries")
        sign_in(page, "editor", "pw")
        page.goto(f"{ADMIN}category/")
        screenshot(page, "categories")
        page.click("#result_list >> text=birds")
        screenshot(page, "category")
        page.click("text=3 records")
        screenshot(page, "references")
        page.click("#result_list th >> text=wren")
        text = page.input_value("#id_record")
        page.fill("#id_record", text.replace('"trill"', "trill"))
        page.click("[name=_save]")
        assert "line 2" in page.inner_text(".errorlist")
        screenshot(page, "editor")
        page.fill("#id_record", text.replace("trill", "warble").replace("true", "true, 2"))
        page.click("[name=_continue]")
        page.click("#content-main >> text=Audit events")
        screenshot(page, "events")
        page.click("#result_list tbody a")
        assert page.locator("ins").first.inner_text() == '+ "warble"'
        screenshot(page, "diff")
        page.goto("/birds/wren")
        assert page.inner_text("h1") == "warble"
