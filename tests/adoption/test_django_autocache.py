"""A program written for django-autocache, with only its imports changed. It runs as a site of its own."""

import subprocess
import sys

import pytest
from django.core.cache import caches
from django.core.exceptions import ImproperlyConfigured
from django.db import models

from autocache_refs import CacheController, CachingForeignKey, RelatedCacheController
from autocache_refs import controller as old_path
from autocache_refs import related_controller as other_old_path
from tests.testapp.models import Book, Person, Tag

MODELS = """
from django.db import models
from autocache_refs.controller import CacheController, no_arg
from autocache_refs.fields import CachingForeignKey

class Versioned(CacheController):
    def __init__(self, backend="default", timeout=no_arg):
        super().__init__(backend, timeout)

    def make_key(self, pk):
        return f"v2:{super().make_key(pk)}"

class Port(models.Model):
    name = models.TextField(default="")
    cache = Versioned(timeout=50)

class Flag(models.Model):
    name = models.TextField(default="")

class Ship(models.Model):
    home = CachingForeignKey(Port, models.CASCADE, related_name="+", backend="far")
    bound_for = CachingForeignKey("Port", models.CASCADE, related_name="+", make_key=lambda pk: f"to:{pk}")
    flag = CachingForeignKey(Flag, models.CASCADE, backend="far", make_key=lambda pk: f"flag:{pk}")
"""
PROGRAM = """
import django
from django.conf import settings

MEMORY = "django.core.cache.backends.locmem.LocMemCache"
settings.configure(
    INSTALLED_APPS=["autocache_refs", "fleet"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db"}},
    CACHES={alias: {"BACKEND": MEMORY, "LOCATION": alias} for alias in ("default", "far")},
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
)
django.setup()
import autocache_refs
from django.core import checks
from django.core.cache import caches
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from fleet.models import Flag, Port, Ship

assert checks.run_checks() == []
call_command("makemigrations", "fleet", verbosity=0)
call_command("migrate", verbosity=0)
port = Port.objects.create()
Ship.objects.create(home=port, bound_for=port, flag=Flag.objects.create())

def names(cost):
    ship = Ship.objects.get()
    with CaptureQueriesContext(connection) as seen:
        found = {ship.home.name, ship.bound_for.name, ship.flag.name}
    assert len(seen) == cost, seen.captured_queries
    return found

assert names(3) == names(0) == {""}
assert caches["far"].get("v2:fleet:Port:1") and caches["far"].get("flag:1") and caches["default"].get("to:1")
assert not Port.cache.inspect(1).cached and not hasattr(Flag, "cache")
assert Ship.flag.field.cache is caches["far"] and Ship.flag.field.make_key(1) == "flag:1"
Port.objects.update(name="new"), Flag(pk=1, name="new").save()
assert names(3) == names(0) == {"new"}
autocache_refs.invalidate_all()
names(3)
call_command("autocache", "warm", verbosity=0)
call_command("autocache", "verify")
"""


def test_a_field_with_a_backend_or_keys_of_its_own(tmp_path):
    (tmp_path / "fleet").mkdir()
    (tmp_path / "fleet" / "__init__.py").touch()
    (tmp_path / "fleet" / "models.py").write_text(MODELS)
    (tmp_path / "program.py").write_text(PROGRAM)
    result = subprocess.run([sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    migration = (tmp_path / "fleet" / "migrations" / "0001_initial.py").read_text()
    assert migration.count("models.ForeignKey(") == 3
    assert not any(word in migration for word in ("autocache", "backend", "make_key"))


def test_import_paths():
    assert old_path.CacheController is CacheController
    assert old_path.RelatedCacheController is other_old_path.RelatedCacheController is RelatedCacheController


def test_the_cache_attribute():
    assert Person.cache.cache is Book.editor.field.cache is caches["default"]
    assert Tag.cache.cache is CacheController("second").cache is caches["second"]
    assert Book.editor.field.make_key(7) == "testapp:Person:7"
    own = CacheController()
    own.cache = "a subclass's own"
    assert own.cache == "a subclass's own"


@pytest.mark.parametrize("given", [{"backend": 5}, {"make_key": "text"}])
def test_mistakes_are_named(given):
    with pytest.raises(ImproperlyConfigured, match=f"CachingForeignKey: {next(iter(given))} must be"):
        CachingForeignKey(Person, models.CASCADE, **given)
