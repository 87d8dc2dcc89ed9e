"""Following one database: standing by, starting, keeping up, and starting over after a fault."""

import threading
from collections.abc import Callable
from contextlib import closing
from time import monotonic
from typing import Any

from django.db import Error, OperationalError, connections

from autocache_refs.operations.following import messages, publication, server
from autocache_refs.operations.following.backlog import Backlog
from autocache_refs.operations.following.caches import caches_of
from autocache_refs.operations.following.heartbeat import Beat, Heartbeat
from autocache_refs.operations.following.server import SetupError, Snapshot
from autocache_refs.operations.following.stream import Stream, open_stream
from autocache_refs.operations.following.surveys import Surveyor
from autocache_refs.schema.databases import Database
from autocache_refs.support.keys import digest
from autocache_refs.support.logs import logger, warn
from autocache_refs.support.redaction import redacted
from autocache_refs.writing.leases import LEASE

RETRY_SECONDS = 0.5
# Under load, the commits of this long share one snapshot and one round trip to each cache.
BATCH_SECONDS = 0.01
IDLE_SECONDS = 0.1
# A connection that gives nothing for this long is taken for dead, though it has reported no error.
SILENCE_SECONDS = 60
_DUPLICATE_OBJECT = "42710"
_TROUBLES = ("misconfigured", "disconnected", "behind", "failed")


class Follower:
    def __init__(
        self, database: Database, stopping: threading.Event, report: Callable[[str], object]
    ) -> None:
        self.database, self.stopping, self._report = database, stopping, report
        self.caches = caches_of(database)
        self.state = ""
        self.has_started = False
        self._opening: Stream | None = None
        self._heard_at = 0.0
        self._unfollowed: set[str] = set()

    def run(self) -> None:
        """Until `stopping` is set. Raises SetupError if it cannot start at all, but not once it has."""
        driver_error = connections[self.database.alias].Database.Error  # type: ignore[attr-defined]
        while not self.stopping.is_set():
            try:
                with server.connected(self.database.alias) as connection:
                    self._serve(connection)
            except SetupError as error:
                self._enter("misconfigured", f"The follower cannot work. {error}")
                if not self.has_started:
                    raise
            except (Error, driver_error) as error:
                code = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
                if code != _DUPLICATE_OBJECT and not self.stopping.is_set():  # else another got the slot
                    cause = " ".join(str(error).split())
                    self._enter("disconnected", f"The follower is cut off from the database: {cause}")
            except Exception as error:
                # A new slot begins after whatever caused this, and everything is invalidated first.
                logger.exception("The follower of the database %r has failed.", self.database.alias)
                self._enter("failed", f"The follower met an unexpected {type(error).__name__}. See its log.")
                if not self.has_started:
                    raise
            self.stopping.wait(RETRY_SECONDS)
        if self.state != "standing by":
            self._enter("stopped", "The follower was stopped. Run `manage.py autocache follow`.")

    def interrupt(self) -> None:
        """From another thread, since making a slot can wait for as long as a transaction lasts."""
        if (stream := self._opening) is not None:
            stream.interrupt()

    def _enter(self, state: str, reason: str) -> None:
        if state not in ("following", "standing by"):
            for cache in self.caches:
                cache.explain(state, reason)
        if state != self.state:
            self.state = state
            self._report(f"{self.database.alias}: {state}. {reason}".strip())
            log = logger.warning if state in _TROUBLES else logger.info
            log("The follower of the database %r is now %s. %s", self.database.alias, state, reason)

    def _slot_name(self, connection: Any) -> str:
        """Followers that serve the same caches compete for one slot, and the losers stand by."""
        places = [
            (redacted(str(each.store.params.get("LOCATION"))), each.store.prefix) for each in self.caches
        ]
        name = server.run(connection, "SELECT current_database()")
        return f"autocache_{digest(repr((name, self.database.realm, places)), 8)}"

    def _serve(self, connection: Any) -> None:
        server.check_requirements(connection)
        slot = self._slot_name(connection)
        while server.is_slot_taken(connection, slot):
            self.has_started = True
            self._enter("standing by", "Another follower is at work.")
            if self.stopping.wait(RETRY_SECONDS):
                return
        publication.ensure_publication(connection)
        self.has_started = True
        self._enter("starting", "The follower is waiting for the transactions that were open when it began.")
        publication.install_guard(connection)
        surveyor = Surveyor()
        surveyor.survey(connection)
        for cache in self.caches:
            cache.owe_everything()  # whatever was written before the slot existed is unknown
        with closing(open_stream(connection)) as stream:
            self._opening = stream
            try:
                stream.start(slot, connection.timezone_name)
            finally:
                self._opening = None
            heartbeat = Heartbeat(self.database.alias, surveyor)
            heartbeat.start()
            try:
                backlog = Backlog(self.database.realm, connection, lambda: surveyor.catalogue)
                self._keep_up(stream, heartbeat, backlog)
            finally:
                heartbeat.stopping.set()

    def _keep_up(self, stream: Stream, heartbeat: Heartbeat, backlog: Backlog) -> None:
        self._heard_at = monotonic()
        while not self.stopping.is_set():
            batch_ends = monotonic() + BATCH_SECONDS
            while (message := stream.read()) is not None:
                self._heard_at = monotonic()
                if message[0] != messages.MESSAGE:
                    backlog.add(message)
                elif beat := heartbeat.under_way.pop(messages.content_of(message), None):
                    self._on_beat(beat, backlog)
                if self._heard_at >= batch_ends:
                    break
            busy = bool(backlog.waiting)
            self._deliver(backlog)
            stream.keep_alive()
            self._check_on(heartbeat)
            if message is None and busy:
                self.stopping.wait(max(batch_ends - monotonic(), 0))
            elif message is None:
                stream.wait(IDLE_SECONDS)

    def _deliver(self, backlog: Backlog) -> None:
        if backlog.waiting and (drops := backlog.take(Snapshot(backlog.connection).shows)):
            for cache in self.caches:
                cache.drop(drops)

    def _on_beat(self, beat: Beat, backlog: Backlog) -> None:
        """A transaction that is still invisible does not stand in the way: nobody can have missed it yet."""
        changed, unfollowed = beat.findings
        self._deliver(backlog)
        backlog.widen(changed)
        for cache in self.caches:
            cache.drop(dict.fromkeys(changed))
        if any([cache.renew(beat) for cache in self.caches]):  # noqa: C419 (each must be renewed)
            self._enter("following", "")
        for reason in sorted(set(unfollowed.values()) - self._unfollowed):
            warn("%s What is read from it is not cached.", reason)
            self._report(f"{self.database.alias}: not cached. {reason}")
        self._unfollowed = set(unfollowed.values())

    def _check_on(self, heartbeat: Heartbeat) -> None:
        if heartbeat.error is not None:
            raise heartbeat.error
        now, beats = monotonic(), list(heartbeat.under_way.values())
        if now - (min(self._heard_at, heartbeat.alive_at) if beats else heartbeat.alive_at) > SILENCE_SECONDS:
            raise OperationalError(f"it has not answered for {SILENCE_SECONDS} s")
        if beats and now - beats[0].began > LEASE and self.state != "behind":
            self._enter("behind", f"The follower is more than {LEASE:g} s behind the database's log.")
