from django.contrib import admin
from django.contrib.staticfiles.views import serve
from django.urls import include, path

urlpatterns = [
    path("", include("example_project.library.urls")),
    path("api/", include("autocache_refs.urls")),
    path("admin/", admin.site.urls),
    # Keeps the styles under gunicorn with DEBUG off. A real site leaves this to its web server.
    path("static/<path:path>", serve, {"insecure": True}),
]
