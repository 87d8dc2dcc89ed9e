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

from autocache_refs.store.redis.driver import Driver, ErrorReply
from autocache_refs.store.redis.scripts import Script, script
from autocache_refs.store.redis.wire import Command, Wire
from autocache_refs.support.logs import warn

# A Script in first place stands for EVAL or EVALSHA. A callable builds its command from the incarnation.
Call = Command | Callable[[bytes], Command]

# A connection can outlive a change of roles, so the question is repeated this often.
RECHECK_SECONDS = 1.0

_WRONG_SERVER = ("READONLY", "NOSCRIPT")
_INFO = [("INFO", "server"), ("INFO", "replication")]
_find_fields = re.compile(rb"^(run_id|master_replid|role|connected_slaves):(\w+)", re.MULTILINE).findall


class Retry(Exception):
    """The commands can be sent again on a new connection."""


def _incarnation(identity: bytes) -> bytes:
    return b"t" + hashlib.blake2b(identity, digest_size=5).digest()


class Link(Wire):
    def __init__(self, driver: Driver, connection: Any, marker_key: str, max_idle: float) -> None:
        super().__init__(driver, connection, marker_key)
        self.replicas = 0
        self._question: list[Command] = _INFO
        self._recheck_at = 0.0
        self._scripts: set[bytes] = set()
        self._asked = self._expected = 0
        self._max_idle = max_idle
        try:
            connection.connect()
            found = self._read_identity(self.probe(*_INFO)) or self._identify_by_script()
        except BaseException:
            self.close()
            raise
        self.identified, self.incarnation = bool(found), found or _incarnation(b"")
        self.usable_until = monotonic() + max_idle

    def send(self, calls: Sequence[Call]) -> None:
        commands = [
            self._spell(call if isinstance(call, tuple) else call(self.incarnation)) for call in calls
        ]
        self._asked, self._expected = 0, len(commands)
        # A link to a server that would not say who it is runs out, and its successor asks again.
        if self.identified:
            now = monotonic()
            self.usable_until = now + self._max_idle
            if now >= self._recheck_at:
                self._asked, commands = len(self._question), self._question + commands
        self.write(commands)

    def receive(self) -> list[Any]:
        """The replies to what was sent. An error reply is returned, not raised."""
        if self._asked and self._read_identity(self.read(self._asked)) != self.incarnation:
            raise Retry("The server has changed.")
        replies = self.read(self._expected)
        for reply in replies:
            if type(reply) is ErrorReply and reply.code in _WRONG_SERVER:
                raise Retry(str(reply))
        return replies

    def _spell(self, command: Command) -> Command:
        first = command[0]
        if type(first) is not Script:
            return command
        if first.sha in self._scripts:
            return (b"EVALSHA", first.sha, *command[1:])
        self._scripts.add(first.sha)
        return (b"EVAL", first.text, *command[1:])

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
        # Some hosted servers give zeros, before a restart and after it.
        return _incarnation(identity) if identity.strip(b"0") else b""

    def _identify_by_script(self) -> bytes:
        """Without INFO: a key survives in a snapshot or a replica, but a cached script does not."""
        for _ in range(0 if self.hung_up else 2):
            (marker,) = self.probe(("GET", self.own_key))
            if isinstance(marker, ErrorReply):
                break
            if marker is not None:
                self._question = [("GET", self.own_key), ("EVALSHA", _echo(marker).sha, 0)]
                replies = self.probe(*self._question)
                if found := self._read_identity(replies):
                    warn(
                        "Redis at %s does not allow INFO, or gives no run id. Restarts and failovers are "
                        "still noticed on Redis 7 and later, but not on older servers, nor a return to a "
                        "former primary.",
                        self._address(),
                    )
                    return found
                if isinstance(replies[1], ErrorReply) and replies[1].code != "NOSCRIPT":
                    break  # the marker may be serving processes that are allowed scripts
            fresh = os.urandom(8).hex().encode()
            if self.probe(("EVAL", _echo(fresh).text, 0)) != [fresh]:
                break
            self.ask(("SET", self.own_key, fresh, *(() if marker else ("NX",))))
        warn(
            "Redis at %s does not allow INFO, or gives no run id. After it restarts from a snapshot or "
            "fails over, entries that were invalidated can be served again until they time out.",
            self._address(),
        )
        return b""

    def _address(self) -> str:
        return getattr(self.connection, "path", "") or f"{self.connection.host}:{self.connection.port}"


def _echo(marker: bytes) -> Script:
    # The marker is read from the cache, so only its hexadecimal digits may reach a script.
    return script(f"return '{re.sub(rb'[^0-9a-f]', b'', marker).decode()}'")
