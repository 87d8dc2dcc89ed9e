"""Prints what went wrong with each package. Takes "automatic" or "explicit", a Redis and a folder."""

import json
import sys
import traceback

import django
from django.conf import settings
from django.core.management import call_command

mode, url, folder = sys.argv[1:]
automatic = mode == "automatic"
settings.configure(
    AUTOMATIC=automatic,
    AUTOCACHE={"SOCKET_TIMEOUT": 5, "MODELS": {"*": {"automatic": True}} if automatic else {}},
    CACHES={"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": url, "KEY_PREFIX": mode}},
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": f"{folder}/{mode}",
            "OPTIONS": {"init_command": "PRAGMA synchronous=OFF"},
        }
    },
    INSTALLED_APPS=[
        "modeltranslation",
        *(f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "messages")),
        *("parler", "polymorphic", "rest_framework", "safedelete", "taggit"),
        "autocache_refs",
        "tests.automatic.packages",
    ],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {
                "context_processors": [
                    "django.template.context_processors.request",
                    "django.contrib.auth.context_processors.auth",
                ]
            },
        }
    ],
    **({} if automatic else {"AUTHENTICATION_BACKENDS": ["tests.automatic.packages.urls.CachedBackend"]}),
    ALLOWED_HOSTS=["testserver"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    LANGUAGE_CODE="en",
    LANGUAGES=[("en", "English"), ("fr", "French")],
    MIGRATION_MODULES=dict.fromkeys(["admin", "auth", "autocache_refs", "contenttypes", "taggit"]),
    PARLER_ENABLE_CACHING=False,  # its own cache would hide ours, and misses update()
    ROOT_URLCONF="tests.automatic.packages.urls",
    SECRET_KEY="tests",
    SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
    STATIC_URL="/static/",
)
django.setup()
call_command("migrate", run_syncdb=True, verbosity=0)

from tests.automatic.packages.scenarios import SCENARIOS, problems_with  # noqa: E402

report = {}
for scenario in SCENARIOS:
    try:
        report[scenario.__name__] = problems_with(scenario, automatic)
    except Exception:
        report[scenario.__name__] = [traceback.format_exc()]
print(json.dumps(report))
