from types import SimpleNamespace

from django.contrib import admin
from django.contrib.auth.models import User
from django.core.cache import cache
from django.template.loader import render_to_string
from django.test import Client
from django.urls import path
from django.views.decorators.cache import never_cache

from autocache_refs.toolbar import AutocachePanel
from tests.monitoring.markup import text
from tests.rendering import urls
from tests.support.factories import PersonFactory
from tests.testapp.models import Person


def test_the_dashboard(each_store, serve):
    pk, staff = PersonFactory().pk, Client()
    stored = serve(lambda request: (Person.cache.get(pk), request.COOKIES.get("<b>"), cache.get("k")))
    writes = serve(lambda request: Person.objects.update(age=1))
    urls.urlpatterns.append(path("admin/", admin.site.urls))
    urls.urlpatterns.append(path("reset/<token>/", never_cache(lambda request, token: urls.HttpResponse())))
    for address in (stored, stored, writes, "/reset/s3cret/"):
        Client().get(address, headers={"cookie": "<b>=s3cret"})
    staff.force_login(User.objects.create_superuser("staff"))
    html = staff.get("/admin/autocache_refs/pendinginvalidation/").text
    assert "<b>" not in html and "s3cret" not in html
    for expected in (
        "cookie <b>",
        "testapp_person: 1 row",
        "cache 'default': 1 key",
        "not stored, because it wrote to a database: UPDATE",
        "Pages in “default”, across processes",
    ):
        assert expected in text(html)


def test_the_toolbar(each_store, serve):
    page = serve(
        lambda request: urls.render("{% autocache p %}{{ p.count }}{% endautocache %}", p=Person.objects)
    )
    shown = []
    for _ in range(2):
        panel = AutocachePanel(SimpleNamespace(), None)
        panel.record_stats = lambda stats: shown.append(
            text(render_to_string(AutocachePanel.template, stats))
        )
        panel.enable_instrumentation()
        response = Client().get(page)
        panel.disable_instrumentation()
        panel.generate_stats(None, response)
    assert f"{page} (page) stored" in shown[0]
    assert "(fragment) stored" in shown[0]
    assert f"{page} (page) hit" in shown[1]
    assert "testapp_person: every write" in shown[1]
