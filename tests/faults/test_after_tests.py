"""Once a site's tests have run, nothing of theirs reaches its real database."""

import subprocess
import sys

import pytest

SITE = """
import atexit, os, sys, threading, time
import django
from django.conf import settings

real, backend, location, case = sys.argv[1:]
atexit.register(lambda: print("the real database was opened:", os.path.exists(real)))
database = {"ENGINE": "django.db.backends.sqlite3", "NAME": real}
settings.configure(
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "autocache_refs"],
    DATABASES={"default": {**database, "TEST": {"NAME": real + "-test"}}},
    CACHES={"default": {"BACKEND": "django.core.cache.backends." + backend, "LOCATION": location}},
    AUTOCACHE={"SOCKET_TIMEOUT": 5},
)
django.setup()
from django.contrib.auth.models import Group
from django.test import SimpleTestCase, TransactionTestCase
from django.test.runner import DiscoverRunner
from autocache_refs import CacheController, register
from autocache_refs.store.stores import store_for
from autocache_refs.support.background import background

register(Group, CacheController(flush_interval=30))


class WithDatabase(TransactionTestCase):
    def test(self):
        group = Group.objects.create(name="old")
        self.assertEqual(Group.cache.get(group.pk), group)
        Group.cache.write_back(group.pk, name="new")
        for number in range(20):
            background.submit(number, lambda: (time.sleep(0.1), Group.objects.count()))


class Without(SimpleTestCase):
    def test(self):
        store_for("default")


failures = DiscoverRunner(verbosity=0, interactive=False).run_tests(["__main__." + case])
for thread in set(threading.enumerate()) - {threading.current_thread()}:
    if isinstance(thread, threading.Timer) and not thread.finished.is_set():
        thread.cancel()
        thread.function()
    thread.join()
sys.exit(failures)
"""


@pytest.mark.parametrize(
    ("backend", "case"),
    [
        ("db.DatabaseCache", "WithDatabase"),
        ("db.DatabaseCache", "Without"),
        ("redis.RedisCache", "WithDatabase"),
    ],
)
def test_counters_timers_and_refreshes(redis_server, tmp_path, backend, case):
    location = redis_server.url if "redis" in backend else "site_cache"
    command = [sys.executable, "-c", SITE, tmp_path / "real", backend, location, case]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "the real database was opened: False"
