from django.contrib.auth.views import LoginView
from django.core.paginator import Paginator
from django.shortcuts import render
from django.urls import include, path
from wagtail.contrib.search_promotions.models import Query
from wagtail.models import Page


def search(request):
    words = request.GET.get("query", "")
    found = Page.objects.none()
    if words:
        found = Page.objects.live().search(words)
        Query.get(words).add_hit()
    results = Paginator(found, 6).get_page(request.GET.get("page"))
    return render(request, "bakery/search.html", {"words": words, "results": results})


urlpatterns = [
    path("admin/", include("wagtail.admin.urls")),
    path("documents/", include("wagtail.documents.urls")),
    path("login/", LoginView.as_view(), name="login"),
    path("search/", search, name="search"),
    path("", include("wagtail.urls")),
]
