"""The routes for categories. A site opts in with `path("api/", include("autocache_refs.urls"))`."""

from django.urls import path

from autocache_refs.references.api import views
from autocache_refs.references.api.routing import route
from autocache_refs.references.horde.service import known, writes
from autocache_refs.references.horde.service import urls as horde

app_name = "autocache_refs"

urlpatterns = [
    *horde.urlpatterns,
    path(
        "model_references/v1/model_categories",
        route(views.categories, as_page=True),
        name="legacy-categories",
    ),
    path("model_references/v2/model_categories", route(views.categories, as_page=True), name="categories"),
    path(
        "model_references/v1/<str:category>",
        route(known.legacy_category, as_page=True),
        name="legacy-category",
    ),
    path(
        "model_references/v2/<str:category>",
        route(known.category, as_page=True, POST=writes.put),
        name="category",
    ),
    path(
        "model_references/v2/<str:category>/model/<path:name>",
        route(known.record, as_page=True, PUT=writes.put, DELETE=writes.delete),
        name="record",
    ),
    path("replicate_mode", route(views.replicate_mode), name="replicate-mode"),
]
