"""Beside the ORM cache that a site is moving from, in a project of its own."""

import subprocess
import sys

import pytest

SITE = """
import sys
import django
from django.conf import settings
from django.core.management import call_command

other, url, folder = sys.argv[1:]
BACKEND = "django_redis.cache.RedisCache"
settings.configure(
    INSTALLED_APPS=["django.contrib.contenttypes", other, "autocache_refs", "tests.testapp"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": folder + "/db"}},
    CACHES=dict.fromkeys(["default", "second"], {"BACKEND": BACKEND, "LOCATION": url}),
    CACHEOPS_REDIS=url,
    CACHEOPS={"testapp.*": {"ops": "all", "timeout": 900}},
    AUTOCACHE={"SOCKET_TIMEOUT": 5},
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
)
django.setup()
call_command("migrate", run_syncdb=True, verbosity=0)
from tests.testapp.models import Book, Box, Maker, Person, Shelf

shelf, maker = Shelf.objects.create(), Maker.objects.create()
boxes = [Box.objects.create(shelf=shelf, maker=maker) for _ in range(3)]
assert [Box.cache.get(box.pk) for box in boxes] == list(Box.objects.all()) == boxes

# update() is a write that cacheops does not notice.
ann, bob = Person.objects.create(email="ann"), Person.objects.create(email="bob")
book = Book.objects.create(author=ann)
assert (ann.cache.books, bob.cache.books, Person.cache.get(email="ann")) == ([book], [], ann)
Book.objects.update(author=bob)
assert (ann.cache.books, bob.cache.books) == ([], [book])
Book.objects.filter(pk=book.pk).update(title="new")
assert bob.cache.books[0].title == "new"
"""


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize("other", ["cacheops", "cachalot"])
def test_neither_spoils_the_other(other, own_redis, tmp_path):
    command = [sys.executable, "-c", SITE, other, own_redis.url, str(tmp_path)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
