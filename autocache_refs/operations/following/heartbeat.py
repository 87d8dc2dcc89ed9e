"""Proving that the follower is caught up, however idle the database is.

A thread surveys the schema and then commits a message to the log. When that comes back through the
stream, so has every commit that was visible before the survey began.
"""

import os
import threading
from time import monotonic
from typing import Any, NamedTuple

from autocache_refs.operations.following.server import Snapshot, connected, run
from autocache_refs.operations.following.surveys import Findings, Surveyor
from autocache_refs.writing.leases import Moment, moment_on

INTERVAL = 0.5
# A survey of a very large schema is made less often, as far as the lease allows.
MAX_INTERVAL = 1.0
THRIFT = 10


class Beat(NamedTuple):
    began: float  # on the monotonic clock, and no later than `moment`
    moment: Moment
    findings: Findings


class Heartbeat(threading.Thread):
    """In a thread of its own, so that no survey delays an invalidation."""

    def __init__(self, alias: str, surveyor: Surveyor) -> None:
        super().__init__(name="autocache-heartbeat", daemon=True)
        self.alias, self.surveyor = alias, surveyor
        self.stopping = threading.Event()
        self.error: BaseException | None = None
        self.alive_at = monotonic()
        # Anyone may write a message to the log, so one carries nothing but a name that cannot be guessed.
        self.under_way: dict[bytes, Beat] = {}

    def run(self) -> None:
        try:
            with connected(self.alias) as connection:
                self._wait_for_older_transactions(connection)
                while not self.stopping.is_set():
                    began = self.alive_at = monotonic()
                    self._beat(connection, began)
                    self.stopping.wait(min(max(THRIFT * (monotonic() - began), INTERVAL), MAX_INTERVAL))
        except BaseException as error:
            self.error = error

    def _wait_for_older_transactions(self, connection: Any) -> None:
        """One that committed just before the slot began is not in the stream, and may not be visible yet."""
        newest = int(run(connection, "SELECT pg_current_xact_id()::text")[0][0])
        while Snapshot(connection).oldest <= newest and not self.stopping.wait(0.05):
            self.alive_at = monotonic()

    def _beat(self, connection: Any, began: float) -> None:
        name, moment = os.urandom(16).hex(), moment_on(connection)
        self.under_way[name.encode()] = Beat(began, moment, self.surveyor.survey(connection))
        run(connection, "SELECT pg_logical_emit_message(true, 'autocache', %s::text)", [name])
