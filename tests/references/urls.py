from django.contrib import admin
from django.http import HttpResponse
from django.urls import include, path
from django.utils.html import format_html

from autocache_refs.references import ModelReferenceManager
from tests.support.queries import queries


def page(request, name):
    with queries() as seen:
        record = ModelReferenceManager().fetch_category("birds")[name]
    return HttpResponse(format_html("<h1>{}</h1><p>{} queries</p>", record["song"], len(seen)))


urlpatterns = [
    path("admin/", admin.site.urls),
    path("api/", include("autocache_refs.urls")),
    path("birds/<name>", page),
]
