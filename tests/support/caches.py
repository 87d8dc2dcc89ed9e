"""CACHES settings for each backend under test."""

BACKENDS = ["locmem", "file", "database", "memcached", "redis", "django-redis"]
BUILT_IN = "django.core.cache.backends"
CACHE_TABLE = "test_cache"


def django_redis(location, **options):
    return {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": location, "OPTIONS": options}


def with_second(default):
    """The test models use two aliases. Both live on one server, under different prefixes."""
    return {"default": default, "second": {**default, "KEY_PREFIX": "second"}}


def caches_for(name, fixture):
    roomy = {"OPTIONS": {"MAX_ENTRIES": 100_000}}
    match name:
        case "locmem":
            default = {"BACKEND": f"{BUILT_IN}.locmem.LocMemCache", **roomy}
        case "file":
            folder = str(fixture("tmp_path") / "cache")
            default = {"BACKEND": f"{BUILT_IN}.filebased.FileBasedCache", "LOCATION": folder, **roomy}
        case "database":
            default = {"BACKEND": f"{BUILT_IN}.db.DatabaseCache", "LOCATION": CACHE_TABLE, **roomy}
        case "memcached":
            location = f"127.0.0.1:{fixture('memcached_server').port}"
            default = {"BACKEND": f"{BUILT_IN}.memcached.PyMemcacheCache", "LOCATION": location}
        case "redis":
            default = {"BACKEND": f"{BUILT_IN}.redis.RedisCache", "LOCATION": fixture("redis_server").url}
        case "django-redis":
            default = django_redis(fixture("redis_server").url)
    return with_second(default)
