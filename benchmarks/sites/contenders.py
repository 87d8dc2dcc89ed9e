"""The sites, and all that each contender changes in their settings."""

from typing import Any

from django.apps import AppConfig

SITES = {"wagtail": "bakery", "oscar": "shop"}
TITLES = {
    "orm": "ORM",
    "cachalot": "django-cachalot",
    "cacheops": "django-cacheops",
    "controllers": "a controller on every model",
    "automatic": "automatic queries",
    "pages": "automatic queries and pages",
    "django": "Django's cache middleware",
    "fragments": "automatic queries and fragments",
}
PEERS = ("cachalot", "cacheops")
OURS = ("automatic", "pages", "fragments")
QUERY_CACHES = (*PEERS, *OURS)
PAGE_MIDDLEWARE = "autocache_refs.middleware.PageCacheMiddleware"


class Controllers(AppConfig):
    name, label = "benchmarks.sites", "controllers"

    def ready(self) -> None:
        from autocache_refs import RelatedCacheController, register

        for model in self.apps.get_models():
            if not hasattr(model, "cache"):
                register(model, RelatedCacheController())


def adopt(contender: str, settings: dict[str, Any]) -> None:
    apps, middleware = settings["INSTALLED_APPS"], settings["MIDDLEWARE"]
    if contender in PEERS:
        apps.append(contender)
    if contender == "cacheops":
        settings["CACHEOPS_REDIS"] = settings["CACHES"]["default"]["LOCATION"]
        # Oscar's basket lines lead to the request, and cacheops fails the page when it pickles them.
        settings["CACHEOPS"] = {"*.*": {"ops": "all", "timeout": 3600}, "basket.line": None}
    if contender in OURS:
        apps.append("autocache_refs")
        settings["AUTOCACHE"] = {"MODELS": {"*": {"automatic": True}}}
    if contender == "controllers":
        apps += ["autocache_refs", f"{__name__}.Controllers"]
    if contender == "pages":
        middleware.insert(0, PAGE_MIDDLEWARE)
    if contender == "fragments":
        directories = settings["TEMPLATES"][0]["DIRS"]
        directories.insert(0, directories[0].with_name("fragments"))
    if contender == "django":
        middleware.insert(0, "django.middleware.cache.UpdateCacheMiddleware")
        middleware.append("django.middleware.cache.FetchFromCacheMiddleware")
    # The last two are not measured: one builds the database that all copy, and one says what is true.
    if contender == "builder":
        apps.append("autocache_refs")
        # Tables made straight from the models take seconds, where the packages' migrations take a minute.
        settings["MIGRATION_MODULES"] = _OnlyOurMigrations()
    if contender in ("builder", "reference"):
        settings["CACHES"] = {"default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}}


class _OnlyOurMigrations(dict):
    def __contains__(self, label: object) -> bool:
        return label != "autocache_refs"

    def __missing__(self, label: str) -> None:
        return None
