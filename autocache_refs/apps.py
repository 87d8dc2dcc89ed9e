import atexit
import os
from contextlib import suppress
from functools import cache
from typing import Any

from django.apps import AppConfig, apps
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import request_finished, request_started, setting_changed
from django.db import connections
from django.db.backends.signals import connection_created
from django.db.models.signals import class_prepared

from autocache_refs import checks
from autocache_refs.internals.connections import on_new_wrapper
from autocache_refs.internals.framework import before_test_database_ends, on_new_field, wrap_async_requests
from autocache_refs.internals.selects import answer_selects
from autocache_refs.operations import query_totals, write_counts, write_through
from autocache_refs.reading import deletions
from autocache_refs.reading.queries.asking import start_answering
from autocache_refs.rendering.cache_values import watch_caches
from autocache_refs.rendering.page_options import page_options
from autocache_refs.schema.options import overrides
from autocache_refs.schema.tables import watched
from autocache_refs.store import stores
from autocache_refs.support import counters, scopes
from autocache_refs.support.background import background
from autocache_refs.support.resets import reset
from autocache_refs.writing import leases, tracker

SETTINGS_USED = {
    "AUTOCACHE",
    "CACHES",
    "DATABASES",
    "DATABASE_ROUTERS",
    "INSTALLED_APPS",
    "TIME_ZONE",
    "USE_TZ",
}


class AutocacheRefsConfig(AppConfig):
    name = "autocache_refs"
    verbose_name = "Cache and references"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        _install_hooks()
        reset()
        # Validates every option, and touches neither a database nor a cache. Later apps may yet add to
        # the models, so whatever is worked out from them is worked out again when it is next needed.
        overrides()
        watched()
        write_through.interests()
        page_options()
        watch_caches()  # before anything, such as the debug toolbar, takes hold of a backend's methods
        _answer_if_automatic()


@cache
def _install_hooks() -> None:
    checks.register_all()
    leases.remember_names()
    tracker.track_all_connections()
    on_new_wrapper(answer_selects)
    for connection in connections.all(initialized_only=True):
        answer_selects(connection)
    tracker.delete_listeners.append(deletions.before_delete)
    tracker.listeners.append(write_counts.on_write)
    tracker.listeners.append(write_through.on_write)
    connection_created.connect(tracker.on_connect)
    request_started.connect(scopes.begin_request)
    request_finished.connect(_on_request_finished)
    wrap_async_requests(scopes.request_scope)
    setting_changed.connect(_on_setting_changed)
    class_prepared.connect(_on_late_model)
    on_new_field(_on_late_model)
    counters.on_published.append(query_totals.publish_if_due)
    atexit.register(stores.publish_all)
    atexit.register(query_totals.publish)  # runs first, so that the other finds no thread to start
    before_test_database_ends(_after_tests)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def _answer_if_automatic() -> None:
    if any(options.get("automatic") for options in overrides().values()):
        start_answering()


def _on_request_finished(**kwargs: Any) -> None:
    scopes.end_request()
    stores.publish_if_due()


def _on_setting_changed(setting: str, **kwargs: Any) -> None:
    if setting in SETTINGS_USED:
        reset()
        with suppress(ImproperlyConfigured):  # the next read raises it
            _answer_if_automatic()


def _on_late_model(sender: Any, **kwargs: Any) -> None:
    if sender._meta.apps is apps:
        reset()


def _after_tests() -> None:
    """No refresh, write-back timer or unpublished count of the tests' may reach the real database."""
    background.abandon(seconds=10)
    reset()


def _after_fork() -> None:
    """Sockets, locks and threads do not survive a fork."""
    reset()
    counters.start_afresh()
