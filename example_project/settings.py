"""Settings for the example site. It needs no server, and these variables change it:

DATABASE_URL           a database such as postgres://user@host/name, in place of SQLite
REDIS_URL              a Redis server such as redis://host:6379/0, in place of the file cache
EXAMPLE_VAR_DIR        the folder for the SQLite file, the file cache and the secret key (./var)
EXAMPLE_DEBUG          0 turns DEBUG off
EXAMPLE_CACHE          0 turns the cache off
EXAMPLE_PAGES          0 turns the page cache off, and leaves rows cached
EXAMPLE_CONN_MAX_AGE   seconds to keep a database connection open (0)
EXAMPLE_ALLOWED_HOSTS  more host names to answer to, separated by commas
"""

from pathlib import Path
from typing import Any

import dj_database_url

from example_project import environment

PROJECT_DIR = Path(__file__).resolve().parent
VAR_DIR = Path(environment.text("EXAMPLE_VAR_DIR", str(PROJECT_DIR.parent / "var"))).resolve()
VAR_DIR.mkdir(parents=True, exist_ok=True)

DEBUG = environment.switch("EXAMPLE_DEBUG", True)
SECRET_KEY = environment.stored_secret(VAR_DIR / "secret-key")
ALLOWED_HOSTS = ["localhost", "127.0.0.1", "[::1]"]
ALLOWED_HOSTS += environment.text("EXAMPLE_ALLOWED_HOSTS").replace(",", " ").split()

AUTOCACHE: dict[str, Any] = {
    "ENABLED": environment.switch("EXAMPLE_CACHE", True),
    "MODELS": {"library.*": {"automatic": True}},
    "PAGES": {
        "timeout": 300 if environment.switch("EXAMPLE_PAGES", True) else 0,
        "exclude": ["/static/", "/figures/"],  # the second is there to show cached queries alone
        "behind": ["example_project.query_count.QueryCountMiddleware"],
    },
    # These have no controller, and a signed-in visitor's pages read them.
    "WATCH": ["auth.User", "sessions.Session"],
    "REFERENCES": {"SOURCE": PROJECT_DIR / "library" / "data" / "catalogue"},
}

database: dict[str, Any]
if database_url := environment.text("DATABASE_URL"):
    database = dict(dj_database_url.parse(database_url))
else:
    database = {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": VAR_DIR / "library.sqlite3",
        # The site goes on reading while a command writes, and two writers wait for each other.
        "OPTIONS": {"init_command": "PRAGMA journal_mode=WAL", "transaction_mode": "IMMEDIATE"},
    }
DATABASES = {"default": {**database, "CONN_MAX_AGE": environment.seconds("EXAMPLE_CONN_MAX_AGE", 0)}}

cache: dict[str, Any]
if redis_url := environment.text("REDIS_URL"):
    cache = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": redis_url}
else:
    # Unlike local memory, files are shared, so a command's edit invalidates what the site serves.
    cache = {
        "BACKEND": "django.core.cache.backends.filebased.FileBasedCache",
        "LOCATION": str(VAR_DIR / "cache"),
        "OPTIONS": {"MAX_ENTRIES": 100_000},  # the default of 300 is less than the site's rows need
    }
CACHES = {"default": cache}

INSTALLED_APPS = [
    "example_project.library",
    "autocache_refs",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
]
MIDDLEWARE = [
    "example_project.query_count.QueryCountMiddleware",  # first, so that it measures the page cache too
    "autocache_refs.middleware.PageCacheMiddleware",
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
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
# With DEBUG off, Django would only mail errors to the admins, and there are none.
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "filters": {"debug_off": {"()": "django.utils.log.RequireDebugFalse"}},
    "handlers": {"errors": {"class": "logging.StreamHandler", "level": "ERROR", "filters": ["debug_off"]}},
    "loggers": {"django.request": {"handlers": ["errors"]}},
}

DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "example_project.urls"
STATIC_URL = "/static/"
TIME_ZONE = "UTC"
WSGI_APPLICATION = "example_project.wsgi.application"
