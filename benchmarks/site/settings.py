"""Each library in the fastest set-up that its documentation describes, all on redis-py with hiredis."""

import os

import dj_database_url

LIBRARY = os.environ["BENCH_LIBRARY"]
REDIS_URL = os.environ["REDIS_URL"]

SECRET_KEY = "benchmarks"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {"default": dj_database_url.config(conn_max_age=None)}
CACHES = {"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": REDIS_URL}}
INSTALLED_APPS = [*([] if LIBRARY == "orm" else [LIBRARY]), "benchmarks.site"]
AUTOCACHE = {"FOLLOW": os.environ.get("BENCH_FOLLOW", "").split()}
if pattern := os.environ.get("BENCH_AUTOMATIC"):
    AUTOCACHE["MODELS"] = {pattern: {"automatic": True}}

CACHEOPS_REDIS = REDIS_URL
CACHEOPS = {f"site.{name}": {"ops": "all", "timeout": 3600} for name in ("person", "book")}
CACHALOT_ONLY_CACHABLE_TABLES = ("site_person", "site_book")
