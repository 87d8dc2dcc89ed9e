"""A plugin for CI: a test that runs on every engine with every store keeps one store for each engine.

SQLite takes local memory, and the others take Redis. A test for named engines keeps all its stores.
"""

from tests.support.databases import ENGINE


def is_repeat(item):
    if not item.get_closest_marker("databases") or item.get_closest_marker("engine"):
        return False
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if ENGINE == "sqlite":
        return parameters.get("each_store") == "django-redis"
    return "locmem" in (parameters.get("each_store"), parameters.get("any_cache"))


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if is_repeat(item)])
    items[:] = [item for item in items if not is_repeat(item)]
