"""Private corners of Django's handlers, test runner and cache backends."""

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from django.core.handlers.base import BaseHandler
from django.db import router
from django.db.backends.base.creation import BaseDatabaseCreation
from django.db.models.options import Options


def wrap_async_requests(context: Callable[[str], AbstractContextManager[None]]) -> None:
    """Run each ASGI request's middleware and view inside `context(method)`."""
    original = BaseHandler.get_response_async
    if getattr(original, "wrapped_in", None) is context:
        return

    @functools.wraps(original)
    async def get_response_async(handler: BaseHandler, request: Any) -> Any:
        with context(request.method):
            return await original(handler, request)

    get_response_async.wrapped_in = context  # type: ignore[attr-defined]
    BaseHandler.get_response_async = get_response_async  # type: ignore[method-assign, assignment]


def before_test_database_ends(callback: Callable[[], None]) -> None:
    """After that, the same alias means the real database."""
    original = BaseDatabaseCreation.destroy_test_db

    @functools.wraps(original)
    def destroy_test_db(*args: Any, **kwargs: Any) -> Any:
        callback()
        return original(*args, **kwargs)

    BaseDatabaseCreation.destroy_test_db = destroy_test_db  # type: ignore[method-assign]


def on_new_field(callback: Callable[[Any], object]) -> None:
    """Call back with a model when it is given a field after its class was made."""
    original = Options.add_field

    @functools.wraps(original)
    def add_field(meta: Any, *args: Any, **kwargs: Any) -> None:
        original(meta, *args, **kwargs)
        if meta.apps.all_models.get(meta.app_label, {}).get(meta.model_name) is getattr(meta, "model", 0):
            callback(meta.model)

    Options.add_field = add_field  # type: ignore[method-assign, assignment]


def test_worker_number() -> int:
    """Which of `manage.py test --parallel`'s workers this is, or 0."""
    return getattr(sys.modules.get("django.test.runner"), "_worker_id", 0)


def enclosing_test(connection: Any) -> Any:
    """The innermost atomic block that a TestCase opened, if any."""
    blocks = connection.atomic_blocks
    if not blocks or not blocks[0]._from_testcase:
        return None
    return next(block for block in reversed(blocks) if block._from_testcase)


def is_tests_own_transaction(connection: Any) -> bool:
    """Whether a TestCase opened the innermost atomic block."""
    blocks = connection.atomic_blocks
    return bool(blocks and blocks[-1]._from_testcase)


def redis_cache_client(backend: Any) -> Any:
    return backend._cache


def cache_table_databases(backend: Any) -> tuple[str, str]:
    """Where the database cache reads, and where it writes."""
    return router.db_for_read(backend.cache_model_class), router.db_for_write(backend.cache_model_class)
