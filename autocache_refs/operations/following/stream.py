"""A temporary slot and its stream of changes, on either of Django's drivers for PostgreSQL."""

import select
import struct
from abc import ABC, abstractmethod
from contextlib import suppress
from time import monotonic, time
from typing import Any

from django.db import OperationalError

from autocache_refs.operations.following.publication import PUBLICATION

# The server drops the slot of a follower that is silent for this long, which lets another take over.
TIMEOUT = 5
ACKNOWLEDGE_EVERY = 1.0
_POSTGRESQL_EPOCH = 946_684_800

_SESSION = (
    f"SET wal_sender_timeout = '{TIMEOUT}s'; SET idle_session_timeout = '{TIMEOUT}s'; "
    "SET statement_timeout = 0; SET lock_timeout = 0; SET DateStyle = ISO; SET bytea_output = hex"
)
_START = (
    "START_REPLICATION SLOT {} LOGICAL 0/0 "
    f"(proto_version '1', publication_names '{PUBLICATION}', messages 'true')"
)


class Stream(ABC):
    """Its methods raise the driver's own errors."""

    def __init__(self, driver: Any) -> None:
        self.driver = driver
        self._acknowledge_at = 0.0

    def start(self, slot: str, time_zone: str) -> None:
        """Making the slot waits for the transactions that are open."""
        zone = time_zone.replace("'", "''")
        with self.driver.cursor() as cursor:
            cursor.execute(f"{_SESSION}; SET TimeZone = '{zone}'")
            cursor.execute(f"CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput NOEXPORT_SNAPSHOT")
        self._start(_START.format(slot))

    @abstractmethod
    def _start(self, command: str) -> None: ...

    @abstractmethod
    def read(self) -> bytes | None:
        """The next message of pgoutput, or None if none has arrived."""

    @abstractmethod
    def _acknowledge(self) -> None: ...

    def keep_alive(self) -> None:
        """All that was received is acknowledged: a temporary slot is never asked for anything again."""
        if monotonic() >= self._acknowledge_at:
            self._acknowledge_at = monotonic() + ACKNOWLEDGE_EVERY
            self._acknowledge()

    def wait(self, seconds: float) -> None:
        select.select([self.driver.fileno()], [], [], seconds)

    def interrupt(self) -> None:
        """From another thread."""
        with suppress(Exception):
            self.driver.cancel()

    def close(self) -> None:
        self.driver.close()


class Psycopg3Stream(Stream):
    """psycopg 3 has no replication API, but it gives access to libpq's."""

    _received = 0

    def _start(self, command: str) -> None:
        from psycopg.pq import ExecStatus

        result = self.driver.pgconn.exec_(command.encode())
        if result.status != ExecStatus.COPY_BOTH:
            raise OperationalError(result.error_message.decode(errors="replace"))

    def read(self) -> bytes | None:
        libpq = self.driver.pgconn
        while True:
            size, data = libpq.get_copy_data(1)
            if size == 0:
                libpq.consume_input()
                size, data = libpq.get_copy_data(1)
            if size == 0:
                return None
            if size < 0:
                reason = getattr(libpq.get_result(), "error_message", b"").decode(errors="replace")
                raise OperationalError(reason or "The server ended the stream.")
            frame = bytes(data)
            self._received = max(self._received, int.from_bytes(frame[1:9]))
            if frame[0] == ord("w"):
                return frame[25:]
            if frame[17]:  # a keepalive that asks for an answer
                self._acknowledge()

    def _acknowledge(self) -> None:
        now = int((time() - _POSTGRESQL_EPOCH) * 1e6)
        self.driver.pgconn.put_copy_data(struct.pack("!cQQQq?", b"r", *[self._received] * 3, now, False))
        self.driver.pgconn.flush()


class Psycopg2Stream(Stream):
    def _start(self, command: str) -> None:
        self._cursor = self.driver.cursor()
        self._cursor.start_replication_expert(command, decode=False)

    def read(self) -> bytes | None:
        message = self._cursor.read_message()
        return None if message is None else bytes(message.payload)

    def _acknowledge(self) -> None:
        position = self._cursor.wal_end
        self._cursor.send_feedback(write_lsn=position, flush_lsn=position, force=True)


def open_stream(connection: Any) -> Stream:
    """To the server that a Django connection reaches, as the same user."""
    module, params = connection.Database, connection.get_connection_params()
    params.pop("cursor_factory", None)
    if module.__name__ == "psycopg":
        return Psycopg3Stream(module.connect(**params, replication="database", autocommit=True))
    return Psycopg2Stream(
        module.connect(**params, connection_factory=module.extras.LogicalReplicationConnection)
    )
