"""A third database, on a PostgreSQL of the tests' own, to which every model is routed."""

import json
import os
import signal
import subprocess
import sys
from itertools import count

import psycopg
from django.conf import settings
from django.db import connections

from autocache_refs.operations.status import status
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Shelf

ALIAS = "followed"


class Router:
    def db_for_read(self, model, **hints):
        return ALIAS

    db_for_write = db_for_read


class FollowerProcess:
    def __init__(self, log, database=None, env=None):
        self.log = log
        env = {
            **os.environ,
            "DJANGO_SETTINGS_MODULE": "tests.following.settings",
            "TEST_CACHES": json.dumps(settings.CACHES),
            "TEST_AUTOCACHE": json.dumps(settings.AUTOCACHE),
            "TEST_FOLLOWED": json.dumps({**connections.settings[ALIAS], **(database or {})}),
            **(env or {}),
        }
        with log.open("w") as output:
            command = [sys.executable, "-m", "django", "autocache", "follow"]
            self.popen = subprocess.Popen(command, env=env, stdout=output, stderr=output)

    def wait_until(self, state):
        def last_state():
            assert self.popen.poll() is None, self.log.read_text()
            lines = self.log.read_text().splitlines()
            states = [line for line in lines if line.startswith(f"{ALIAS}: ") and "not cached" not in line]
            return states and states[-1].startswith(f"{ALIAS}: {state}")

        wait_for(last_state, 40)
        return self

    def send(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.send(signal.SIGKILL)
        self.popen.wait()


class Outsider:
    """Another service, with a connection that Django knows nothing of."""

    _marks = count()

    def __init__(self, server):
        self.server = server

    def connect(self):
        return psycopg.connect(self.server.url + ALIAS, autocommit=True)

    def run(self, sql, params=None):
        with self.connect() as connection:
            cursor = connection.execute(sql, params)
            return cursor.fetchall() if cursor.description else None

    def write(self, sql, params=None):
        self.run(sql, params)
        self.catch_up()

    def catch_up(self):
        """Commits are followed in order, so once a new one shows, all before it have been."""
        self.run("INSERT INTO testapp_shelf (id, name) VALUES (0, '') ON CONFLICT DO NOTHING")
        for _ in range(2):  # the first may have been read from the database
            wait_for(lambda: is_hit(lambda: Shelf.cache.get_many([0])))
            mark = str(next(self._marks))
            self.run("UPDATE testapp_shelf SET name = %s WHERE id = 0", [mark])
            wait_for(lambda mark=mark: [each.name for each in Shelf.cache.get_many([0]).values()] == [mark])


def is_hit(read):
    with queries(using=ALIAS) as seen:
        read()
    return not seen


def cached(read):
    """What a read gives once it is a hit."""
    wait_for(lambda: is_hit(read))
    return read()


def verdict(cache="default"):
    return next(each for each in status() if each.alias == cache).followers[ALIAS]
