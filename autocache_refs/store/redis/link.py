"""One connection to a Redis primary, which knows the incarnation of the server behind it.

Every token begins with the incarnation of the server that it was created on, and is valid
nowhere else. A server that restarts from a snapshot, or a replica that takes over, may have
missed invalidations; it is a new incarnation, so nothing it inherited is served.
"""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from redis.exceptions import ConnectionError, NoScriptError, ReadOnlyError, ResponseError

from autocache_refs.store.redis.scripts import Script, script
from autocache_refs.support.logs import warn

pack_command: Callable[[Any], bytes] | None
try:
    from hiredis import pack_command
except ImportError:
    pack_command = None

# A Script in first place stands for EVAL or EVALSHA. A callable builds its command from the incarnation.
Command = tuple[Any, ...]
Call = Command | Callable[[bytes], Command]

# A connection can outlive a change of roles, so the question is repeated this often.
RECHECK_SECONDS = 1.0

_WRONG_SERVER = (ReadOnlyError, NoScriptError)
_INFO = [("INFO", "server"), ("INFO", "replication")]
_find_fields = re.compile(rb"^(run_id|master_replid|role|connected_slaves):(\w+)", re.MULTILINE).findall


class Retry(ConnectionError):
    """The commands can be sent again on a new connection."""


def _incarnation(identity: bytes) -> bytes:
    return b"t" + hashlib.blake2b(identity, digest_size=5).digest()


class Link:
    def __init__(self, connection: Any, marker_key: str) -> None:
        self.connection = connection
        self.marker_key = marker_key
        self.incarnation = b""
        self.replicas = 0
        self._question: list[Command] = _INFO
        self._recheck_at = 0.0
        self._scripts: set[bytes] = set()
        self._asked = self._expected = 0
        connection.connect()
        self.incarnation = self._identify()

    def send(self, calls: Sequence[Call]) -> None:
        commands = [
            self._spell(call if isinstance(call, tuple) else call(self.incarnation)) for call in calls
        ]
        self._asked, self._expected = 0, len(commands)
        if monotonic() >= self._recheck_at:
            self._asked, commands = len(self._question), self._question + commands
        self._write(commands)

    def receive(self) -> list[Any]:
        """The replies to what was sent. An error reply is returned, not raised."""
        if self._asked and self._read_identity(self._read(self._asked)) != self.incarnation:
            raise Retry("The server has changed.")
        replies = self._read(self._expected)
        for reply in replies:
            if isinstance(reply, _WRONG_SERVER):
                raise Retry(str(reply))
        return replies

    def close(self) -> None:
        self.connection.disconnect()

    def _spell(self, command: Command) -> Command:
        first = command[0]
        if type(first) is not Script:
            return command
        if first.sha in self._scripts:
            return (b"EVALSHA", first.sha, *command[1:])
        self._scripts.add(first.sha)
        return (b"EVAL", first.text, *command[1:])

    def _write(self, commands: list[Command]) -> None:
        # redis-py's own packing takes longer than the server's answer.
        packed = (
            [b"".join(map(pack_command, commands))]
            if pack_command
            else self.connection.pack_commands(commands)
        )
        self.connection.send_packed_command(packed, check_health=False)

    def _read(self, count: int) -> list[Any]:
        replies = []
        for _ in range(count):
            try:
                replies.append(self.connection.read_response())
            except ResponseError as error:
                replies.append(error)
        return replies

    def _ask(self, *commands: Command) -> list[Any]:
        self._write(list(commands))
        return self._read(len(commands))

    def _identify(self) -> bytes:
        return self._read_identity(self._ask(*_INFO)) or self._identify_by_script()

    def _read_identity(self, replies: list[Any]) -> bytes:
        self._recheck_at = monotonic() + RECHECK_SECONDS
        if self._question is not _INFO:
            marker, echo = replies
            return _incarnation(marker) if marker == echo else b""
        fields = dict(_find_fields(b"\n".join(reply for reply in replies if isinstance(reply, bytes))))
        if fields.get(b"role", b"master") != b"master":
            raise Retry("The server is a replica.")
        self.replicas = int(fields.get(b"connected_slaves", 0))
        identity = fields.get(b"run_id", b"") + fields.get(b"master_replid", b"")
        return _incarnation(identity) if identity else b""

    def _identify_by_script(self) -> bytes:
        """Without INFO: a key survives in a snapshot or a replica, but a cached script does not."""
        for _ in range(2):
            (marker,) = self._ask(("GET", self.marker_key))
            if isinstance(marker, ResponseError):
                break
            if marker is not None:
                self._question = [("GET", self.marker_key), ("EVALSHA", _echo(marker).sha, 0)]
                if found := self._read_identity(self._ask(*self._question)):
                    warn(
                        "Redis at %s does not allow INFO. Restarts and failovers are still noticed on "
                        "Redis 7 and later, but not on older servers, nor a return to a former primary.",
                        self._address(),
                    )
                    return found
            fresh = os.urandom(8).hex().encode()
            only_if_missing = () if marker else ("NX",)
            self._ask(("EVAL", _echo(fresh).text, 0), ("SET", self.marker_key, fresh, *only_if_missing))
        warn(
            "Redis at %s does not allow INFO. After it restarts from a snapshot or fails over, "
            "entries that were invalidated can be served again until they time out.",
            self._address(),
        )
        self._recheck_at = float("inf")
        return _incarnation(b"")

    def _address(self) -> str:
        return getattr(self.connection, "path", "") or f"{self.connection.host}:{self.connection.port}"


def _echo(marker: bytes) -> Script:
    # The marker is read from the cache, so only its hexadecimal digits may reach a script.
    return script(f"return '{re.sub(rb'[^0-9a-f]', b'', marker).decode()}'")
