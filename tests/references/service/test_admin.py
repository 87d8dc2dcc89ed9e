import pytest
from django.contrib.auth.models import Permission, User

from autocache_refs.models import ChangeBatch
from tests.references.service.support import DAWN, QUEUE
from tests.references.support import events
from tests.support.browser import browser_page, screenshot, sign_in

ADMIN = "/admin/autocache_refs/queuedchange/"


@pytest.fixture
def reviewer(primary, client):
    client.force_login(User.objects.get(username="approver"))
    return client


def decide(client, change, decision, **fields):
    return client.post(f"{ADMIN}{change}/change/", {"decision": decision, **fields}, follow=True)


def test_the_page_shows_the_diff_as_text(reviewer, requestor):
    change = requestor.update("Dawn", tags=["sky", "<script>"], **{"<b>": 1})
    named = requestor.create("<i>")
    pages = [reviewer.get(ADMIN + path).text for path in (f"{change}/change/", f"{named}/change/", "")]
    assert "<ins>+   &quot;&lt;script&gt;&quot;</ins>" in pages[0]
    assert not any(tag in page for tag in ("<b>", "<i>", '"<script>') for page in pages)
    assert ADMIN in reviewer.get("/admin/").text
    assert reviewer.get(f"{ADMIN}0/change/").status_code == 404


@pytest.mark.databases
def test_actions(reviewer, requestor, primary):
    ids = [requestor.create("a"), requestor.delete("Dawn")]

    def act(action):
        return reviewer.post(ADMIN, {"action": action, "_selected_action": ids}, follow=True).text

    assert "is not approved" in act("apply_selected")
    assert "2 changes were approved" in act("approve_selected")
    assert "2 changes were applied" in act("apply_selected")
    assert list(primary.fetch_category("image_generation")) == ["a"] and len(events()) == 2
    assert "Deleted record" in reviewer.get(f"{ADMIN}{ids[1]}/change/").text
    assert "is not approved" in decide(reviewer, ids[0], "apply").text
    assert "is not pending or approved" in decide(reviewer, ids[0], "reject", reason="Late.").text


@pytest.mark.databases
def test_an_approved_change_that_no_longer_applies_can_be_rejected(reviewer, approver):
    first, second, third = approver.delete("Dawn"), approver.delete("Dawn"), approver.create("a")
    batch = approver.approve(first, second)
    approver.apply(first)
    assert "cannot be applied now" in reviewer.get(f"{ADMIN}{second}/change/").text
    assert "Give a reason" in decide(reviewer, second, "reject").text
    decide(reviewer, second, "reject", reason="Twice.")
    assert approver.get(f"{QUEUE}audit/batches/{batch}")["applied_at"]
    assert approver.approve(third) != batch
    decide(reviewer, third, "reject", reason="No.")
    assert ChangeBatch.objects.get().pk == batch


def test_permissions(reviewer, requestor, serve):
    change = requestor.create("a")
    page = f"{ADMIN}{change}/change/"
    for path in ("add/", f"{change}/delete/"):
        assert reviewer.post(ADMIN + path, {"post": "yes"}).status_code == 403
    serve(MODE="replica")
    assert decide(reviewer, change, "approve").status_code == 403
    serve()
    user = User.objects.get(username="requestor")
    reviewer.force_login(user)
    assert reviewer.get(page).status_code == reviewer.get(ADMIN).status_code == 403
    user.user_permissions.add(Permission.objects.get(codename="view_queuedchange"))
    assert "New record" in reviewer.get(page).text and "decision" not in reviewer.get(page).text
    assert decide(reviewer, change, "approve").status_code == 403
    reviewer.post(ADMIN, {"action": "approve_selected", "_selected_action": [change]})
    assert requestor.state(change) == ["pending"]


def test_a_review_in_a_browser(primary, live_site, requestor):
    change = requestor.update(**DAWN | {"tags": ["sky", "cold"], "description": "Skies before sunrise."})
    with browser_page(live_site) as page:
        sign_in(page, "approver", "pw")
        page.goto(ADMIN)
        screenshot(page, "queue")
        page.click("#result_list >> text=Dawn")
        page.fill("#id_title", "Spring")
        page.press("#id_title", "Enter")
        assert '+   "cold"' in page.locator("ins").all_inner_texts()
        assert requestor.state(change) == ["pending"]
        screenshot(page, "review")
        page.click("text=Approve and apply")
        page.wait_for_selector(".messagelist .success")
        assert page.inner_text("#status") == "Applied" and page.locator("ins").count() == 2
        screenshot(page, "applied")
        assert (
            page.request.get("/api/model_references/v2/image_generation").json()["Dawn"]["tags"][1] == "cold"
        )
