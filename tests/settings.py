"""Settings for the suite, and for the processes that its tests start.

TEST_DATABASE picks the engine: sqlite (the default), postgresql or mariadb. A child process
inherits TEST_RUN, so it opens the same databases, and takes its cache from TEST_CACHES.
"""

import json
import os
import tempfile
from pathlib import Path

from tests.support.databases import database_settings

# Each worker here has cache servers of its own, so keys are left as they are in production.
WORKER = os.environ.pop("PYTEST_XDIST_WORKER", "")
RUN = os.environ["TEST_RUN"] = os.environ.get("TEST_RUN", str(os.getpid())) + WORKER
RUN_DIR = Path(tempfile.gettempdir()) / f"autocache-tests-{RUN}"

DATABASES = {alias: database_settings(f"autocache_{RUN}_{alias}", RUN_DIR) for alias in ("default", "other")}
CACHES = json.loads(os.environ.get("TEST_CACHES", "null")) or {
    alias: {
        "BACKEND": "django.core.cache.backends.locmem.LocMemCache",
        "LOCATION": alias,
        "OPTIONS": {"MAX_ENTRIES": 100_000},
    }
    for alias in ("default", "second")
}
# A busy test machine must not look like a hanging cache.
AUTOCACHE = json.loads(os.environ.get("TEST_AUTOCACHE", "null")) or {"SOCKET_TIMEOUT": 5}

SECRET_KEY = "tests"
ALLOWED_HOSTS = ["testserver", "localhost", "127.0.0.1"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
ROOT_URLCONF = "tests.urls"
STATIC_URL = "/static/"
TIME_ZONE = "Europe/Oslo"

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "autocache_refs",
    "tests.testapp",
]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
