"""Counts the SQL statements behind each response, and shows the count."""

from collections.abc import Callable
from contextlib import nullcontext
from time import perf_counter
from typing import Any

from django.conf import settings
from django.db import connection
from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string

import autocache_refs

HEADER = "X-Query-Count"
# Templates escape "<", so nobody's text can pass for this.
PLACEHOLDER = b"<!--query-count-->"


class QueryCountMiddleware:
    """Also answers `?cache=off` from the database, for comparison."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        statements: list[str] = []

        def record(execute: Callable[..., Any], sql: str, *args: Any) -> Any:
            statements.append(sql)
            return execute(sql, *args)

        bypassed = request.GET.get("cache") == "off"
        started = perf_counter()
        # `connection.queries` would be empty with DEBUG off.
        with connection.execute_wrapper(record), autocache_refs.bypass() if bypassed else nullcontext():
            response = self.get_response(request)
        milliseconds = (perf_counter() - started) * 1000

        response[HEADER] = len(statements)
        # The count is known only once the page is rendered, so it is filled in afterwards.
        if response.get("Content-Type", "").startswith("text/html") and not response.streaming:
            before, found, after = response.content.partition(PLACEHOLDER)
            if found:
                context = {
                    "count": len(statements),
                    "milliseconds": milliseconds,
                    "statements": statements if settings.DEBUG else [],
                    "enabled": settings.AUTOCACHE["ENABLED"],
                    "bypassed": bypassed,
                    "whole": response.get("Cache-Status", "").startswith("autocache; hit"),
                }
                response.content = before + render_to_string("query_count.html", context).encode() + after
                response["Content-Length"] = len(response.content)
                del response["ETag"]  # or a browser would go on showing the count of its first load
        return response
