"""The settings that Django's runtests.py is given. It adds most of its own."""

import os
import sys

import dj_database_url
import django

ENGINE = os.environ["CONFORMANCE_DATABASE"]

# runtests.py replaces INSTALLED_APPS with this list.
sys.modules["__main__"].ALWAYS_INSTALLED_APPS.append("autocache_refs")


def database(alias: str) -> dict[str, object]:
    if ENGINE == "sqlite":
        return {"ENGINE": "django.db.backends.sqlite3"}
    return {
        **dj_database_url.parse(os.environ.get("TEST_POSTGRESQL_URL", "postgres://postgres@127.0.0.1:5432/")),
        "NAME": f"conformance_{os.getpid()}_{alias}",
        "OPTIONS": {"options": "-c synchronous_commit=off"},
    }


DATABASES = {alias: database(alias) for alias in ("default", "other")}
CACHES = {
    "default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"},
    "autocache": {
        "BACKEND": "django.core.cache.backends.locmem.LocMemCache",
        "LOCATION": "autocache",
        "OPTIONS": {"MAX_ENTRIES": 1_000_000},
    },
}
AUTOCACHE = {"MODELS": {"*": {"automatic": "CONFORMANCE_UNCACHED" not in os.environ, "backend": "autocache"}}}
TEST_RUNNER = "conformance.runner.Runner"

# Django's tests assume these.
SECRET_KEY = "conformance"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
USE_TZ = False
if django.VERSION < (6, 0):
    DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
