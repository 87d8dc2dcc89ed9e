"""The recipe for request.user, exactly as the manual gives it, in a process of its own."""

import json
import re
from pathlib import Path

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured

from autocache_refs import CacheController, register
from tests.testapp.models import Person

PAGE = Path(__file__).parents[2] / "docs" / "adopting.md"

SITE = """
from django.apps import apps
from django.conf import settings
from django.test import Client
from tests.support.queries import queries

AccountsConfig.ready(None)
sys.modules["recipe"] = type(sys)("recipe")
sys.modules["recipe"].CachedBackend = CachedBackend
settings.AUTHENTICATION_BACKENDS = ["recipe.CachedBackend"]
settings.SESSION_ENGINE = "django.contrib.sessions.backends.signed_cookies"
client = Client()

def me():
    with queries() as seen:
        return client.get("/me/").json()["user"], len(seen)
"""


def test_request_user_comes_from_the_cache_and_changes_take_effect_on_the_next_request(on_redis, spawn):
    recipe = [
        block
        for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)
        if "# accounts/" in block
    ]
    site, admin = spawn(2)
    for process in (site, admin):
        process("\n".join([*recipe, SITE]))
    pk = User.objects.create_user("reader", password="old").pk
    user = f"get_user_model().objects.get(pk={pk})"
    for password, change in [
        ("old", f"user = {user}; user.set_password('new'); user.save()"),
        ("new", "get_user_model().objects.update(is_active=False)"),
    ]:
        assert site(f"client.login(username='reader', password={json.dumps(password)})")
        assert site("[me(), me()]") == [["reader", 1], ["reader", 0]]
        admin(change)
        assert site("me()[0]") == ""


def test_registering_twice_is_harmless_and_over_something_else_is_refused():
    assert register(Person, type(Person.cache)()) is Person.cache
    with pytest.raises(ImproperlyConfigured, match="already has an attribute 'cache'"):
        register(Person, CacheController(timeout=1))
    with pytest.raises(TypeError, match="takes a controller"):
        register(Person, CacheController)
    with pytest.raises(TypeError, match="takes a model class"):
        register("auth.User")
