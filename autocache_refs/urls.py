"""The read routes for categories. A site opts in with `path("api/", include("autocache_refs.urls"))`."""

from django.urls import path

from autocache_refs.references.api import views

app_name = "autocache_refs"

urlpatterns = [
    path("model_references/v1/model_categories", views.categories, name="legacy-categories"),
    path("model_references/v2/model_categories", views.categories, name="categories"),
    path("model_references/v1/<str:category>", views.legacy_category, name="legacy-category"),
    path("model_references/v2/<str:category>", views.category, name="category"),
    path("model_references/v2/<str:category>/model/<path:name>", views.record, name="record"),
    path("replicate_mode", views.replicate_mode, name="replicate-mode"),
]
