"""Which database engine this run uses, and whether it can be reached.

MariaDB is reached by mysqlclient, or by PyMySQL if that is missing. TEST_DRIVER names another of DRIVERS.
"""

import os
import socket
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import dj_database_url

ENGINE = os.environ.get("TEST_DATABASE", "sqlite")
DRIVER = os.environ.get("TEST_DRIVER", "")
# What each changes in DATABASES.
DRIVERS = {
    "": {},
    "pymysql": {},
    "psycopg2": {},
    "connector": {"ENGINE": "mysql.connector.django"},
    "pure-connector": {"ENGINE": "mysql.connector.django", "OPTIONS": {"use_pure": True}},
    "server-side-binding": {"OPTIONS": {"server_side_binding": True}},
    "pool": {"OPTIONS": {"pool": {"min_size": 1, "max_size": 20}}},
    "django-tenants": {"ENGINE": "django_tenants.postgresql_backend"},
}
WANTS_PYMYSQL = DRIVER == "pymysql" or not find_spec("MySQLdb")
SERVERS = {
    "postgresql": ("psycopg", os.environ.get("TEST_POSTGRESQL_URL", "postgres://postgres@127.0.0.1:5432/")),
    "mariadb": (
        "pymysql" if WANTS_PYMYSQL else "MySQLdb",
        os.environ.get("TEST_MARIADB_URL", "mysql://root@127.0.0.1:3306/"),
    ),
}


@cache
def unavailable():
    """Why the chosen engine cannot be used, or None."""
    if ENGINE == "sqlite":
        return None
    driver, url = SERVERS[ENGINE]
    if driver not in sys.modules and not find_spec(driver):
        return f"the {ENGINE} driver ({driver}) is not installed"
    server = dj_database_url.parse(url)
    try:
        socket.create_connection((server["HOST"], server["PORT"]), timeout=2).close()
    except OSError:
        return f"no {ENGINE} server at {server['HOST']}:{server['PORT']}"
    return None


def database_settings(name, folder):
    if ENGINE == "sqlite" or unavailable():
        # A file in WAL mode, so that threads and processes read while another writes.
        name = str(folder / f"{name}.sqlite3")
        options = {"timeout": 20, "init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF"}
        found = {"ENGINE": "django.db.backends.sqlite3", "OPTIONS": options}
    else:
        found = dj_database_url.parse(SERVERS[ENGINE][1])
        if ENGINE == "postgresql":
            found["OPTIONS"] = {"options": "-c synchronous_commit=off"}
        elif WANTS_PYMYSQL:
            pymysql = import_module("pymysql")
            pymysql.install_as_MySQLdb()
            # mysqlclient's default, and Django's.
            flags = pymysql.constants.CLIENT
            found["OPTIONS"] = {"client_flag": flags.MULTI_STATEMENTS | flags.FOUND_ROWS}
        if DRIVER == "psycopg2":
            sys.modules["psycopg"] = None  # which Django would prefer
    return {**found, **DRIVERS[DRIVER], "NAME": name, "TEST": {"NAME": name}}


def only_on(engines, *cases):
    """Test parameters that exist on some engines. The others' runs leave them out, with nothing to skip."""
    return list(cases) if ENGINE in engines.split() else []


def is_mysql():
    """TEST_MARIADB_URL may name MySQL proper."""
    from django.db import connection

    return connection.vendor == "mysql" and not connection.mysql_is_mariadb
