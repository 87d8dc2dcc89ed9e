"""What a call costs."""

from collections.abc import Callable
from cProfile import Profile
from time import perf_counter, process_time
from typing import Any, TypedDict

import psycopg


class Cost(TypedDict):
    ms: float
    cpu_ms: float
    queries: int


class Meter:
    """Counts statements in the driver, where no contender can see it or go round it."""

    def __init__(self) -> None:
        self.statements: list[Any] = []
        self.profile: Profile | None = None
        for cursor in (psycopg.Cursor, psycopg.ServerCursor):
            cursor.execute = self._noting(cursor.execute)

    def _noting(self, execute: Callable[..., Any]) -> Callable[..., Any]:
        def noted(cursor: Any, query: Any, *args: Any, **kwargs: Any) -> Any:
            self.statements.append(query)
            return execute(cursor, query, *args, **kwargs)

        return noted

    def measure(self, call: Callable[[], Any]) -> tuple[Any, Cost]:
        self.statements.clear()
        cpu, wall = process_time(), perf_counter()
        result = self.profile.runcall(call) if self.profile else call()
        wall, cpu = perf_counter() - wall, process_time() - cpu
        return result, Cost(ms=wall * 1000, cpu_ms=cpu * 1000, queries=len(self.statements))
