from benchmarks.sites.contenders import adopt
from benchmarks.sites.settings import *  # noqa: F403
from benchmarks.sites.settings import CONTENDER, MIDDLEWARE, TEMPLATES

ROOT_URLCONF = "benchmarks.sites.bakery.urls"
INSTALLED_APPS = [
    "benchmarks.sites.bakery",
    *(f"wagtail.contrib.{name}" for name in ("forms", "redirects", "search_promotions", "settings")),
    *(f"wagtail.{name}" for name in ("sites", "users", "snippets", "documents", "images", "search", "admin")),
    "wagtail",
    "modelcluster",
    "taggit",
    *(f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions", "messages", "staticfiles")),
    "django.contrib.postgres",
]
MIDDLEWARE.append("wagtail.contrib.redirects.middleware.RedirectMiddleware")
TEMPLATES[0]["OPTIONS"]["context_processors"].append("wagtail.contrib.settings.context_processors.settings")
LOGIN_REDIRECT_URL = "/"
WAGTAIL_SITE_NAME = "Bakery"
WAGTAILADMIN_BASE_URL = "http://127.0.0.1"
WAGTAILSEARCH_BACKENDS = {"default": {"BACKEND": "wagtail.search.backends.database"}}
# Nothing calls out.
WAGTAIL_ENABLE_UPDATE_CHECK = False
WAGTAIL_GRAVATAR_PROVIDER_URL = None
WAGTAILEMBEDS_FINDERS = []

adopt(CONTENDER, globals())
