"""Caching inside a site's own tests."""

import os
import subprocess
import sys

import pytest
from django.test import TestCase

from tests.support.factories import BookFactory, PersonFactory
from tests.testapp.models import Person


@pytest.mark.databases
class InsideTestCase(TestCase):
    @classmethod
    def setUpTestData(cls):
        cls.person = PersonFactory(age=0)
        Person.cache.get(cls.person.pk)

    def exercise(self):
        with self.assertNumQueries(2):
            for _ in range(2):
                assert Person.cache.get(self.person.pk).age == 0
                assert Person.cache.get_many([777]) == {}
        with self.captureOnCommitCallbacks() as callbacks:
            BookFactory(author=PersonFactory(pk=777)).delete()
            Person.objects.update(age=1)
        assert callbacks == []
        assert Person.cache.get(self.person.pk).age == Person.cache.get(777).age == 1

    def test_one(self):
        self.exercise()

    def test_another_starts_the_same(self):
        self.exercise()


@pytest.mark.databases
@pytest.mark.parametrize("name", ["first", "second"])
def test_inside_pytest_django(on_redis, db, django_assert_num_queries, name):
    with django_assert_num_queries(1):
        assert Person.cache.get_many([777]) == Person.cache.get_many([777]) == {}
    PersonFactory(pk=777, name=name)
    with django_assert_num_queries(1):
        assert Person.cache.get(777).name == Person.cache.get(777).name == name
    assert not on_redis.client.keys("*Person*")


PROJECT = {
    "settings.py": """
import os
SECRET_KEY, INSTALLED_APPS = "x", ["autocache_refs", "shop"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "dev.sqlite3"}}
CACHES = {"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": os.environ["URL"]}}
AUTOCACHE = {"SOCKET_TIMEOUT": 5}
""",
    "shop/__init__.py": "",
    "shop/models.py": """
from django.db import models
from autocache_refs import CacheController

class Item(models.Model):
    name = models.TextField()
    cache = CacheController()
""",
    "shop/tests.py": """
from django.test import TransactionTestCase
from shop.models import Item

class One(TransactionTestCase):
    def test_same_pk_as_the_other_worker(self):
        for round in range(150):
            name = f"{type(self).__name__} {round}"
            Item(pk=1, name=name).save()
            with self.assertNumQueries(1):
                self.assertEqual([Item.cache.get(1).name for _ in range(3)], [name] * 3)

class Two(One):
    pass
""",
}


@pytest.mark.parametrize(
    "runner",
    ["django test --parallel 2", "pytest -p xdist.plugin -p pytest_django.plugin -n 2 shop/tests.py"],
)
def test_parallel_workers_share_a_redis_and_nothing_else(tmp_path, redis_server, runner):
    for name, text in PROJECT.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    env |= {
        "DJANGO_SETTINGS_MODULE": "settings",
        "URL": redis_server.url,
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    result = subprocess.run(
        [sys.executable, "-m", *runner.split()], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Ran 2 tests" in result.stderr or "2 passed" in result.stdout
