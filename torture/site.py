"""The Django site that the workers are forked from."""

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection

from torture.database import Database
from torture.history import LOCAL_MAX_LAG, RECOVERY_INTERVAL, SETUP

SOCKET_TIMEOUT = 0.3
# Shorter than the default, or dead writers' holds would keep most rows out of the cache, and never expire.
HOLD_TIMEOUT = 5

urlpatterns: list[object] = []


def set_up(database: Database, redis_url: str, cache: str, followed: bool) -> None:
    ours = ["django.contrib.contenttypes", "django.contrib.auth", "autocache_refs"]
    naive = {"IGNORE_EXCEPTIONS": True, "SOCKET_TIMEOUT": SOCKET_TIMEOUT}
    settings.configure(
        DATABASES={"default": database.settings},
        CACHES={
            "default": {
                "BACKEND": "django_redis.cache.RedisCache",
                "LOCATION": redis_url,
                "OPTIONS": naive if cache == "naive" else {},
            }
        },
        AUTOCACHE={
            "MODELS": {"*": {"automatic": True}},
            "FOLLOW": ["default"] if followed else [],
            "LOCAL_MAX_LAG": LOCAL_MAX_LAG,
            "RECOVERY_INTERVAL": RECOVERY_INTERVAL,
            "SOCKET_TIMEOUT": SOCKET_TIMEOUT,
            "HOLD_TIMEOUT": HOLD_TIMEOUT,
        },
        INSTALLED_APPS=["torture"] if cache == "naive" else [*ours, "torture"],
        ROOT_URLCONF=__name__,
        ALLOWED_HOSTS=["testserver"],
        SECRET_KEY="torture",
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        # Every outage would print a warning from every worker.
        LOGGING={"version": 1, "loggers": {"autocache_refs": {"level": "ERROR"}}},
    )
    django.setup()
    from autocache_refs import RelatedCacheController, register
    from torture.models import Author, Book, Tag, populate

    for model in (Author, Book, Tag) if cache == "autocache" else ():
        register(model, RelatedCacheController())
    call_command("migrate", run_syncdb=True, verbosity=0)
    database.install_log()
    connection.ensure_connection()
    database.announce(connection.connection, SETUP)
    populate()
    connection.close()  # a connection must not cross a fork
