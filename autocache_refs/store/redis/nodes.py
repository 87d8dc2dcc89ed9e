"""A Redis primary and this process's idle links to it."""

from collections.abc import Callable
from time import monotonic
from typing import Any

from redis.connection import Connection, SSLConnection
from redis.exceptions import RedisError
from redis.sentinel import Sentinel

from autocache_refs.store.redis.link import RECHECK_SECONDS, Link

MAX_IDLE = 64
# Retries would multiply the timeout, and replies must arrive as plain RESP2 bytes.
_UNWANTED = (
    *("retry", "health_check", "decode_responses", "protocol", "parser_class", "connection_pool"),
    *("maint", "orig_", "oss_"),
)


def _with_timeouts(options: dict[str, Any], limit: float) -> dict[str, Any]:
    names = ("socket_timeout", "socket_connect_timeout")
    return options | {name: min(options.get(name) or limit, limit) for name in names}


class Node:
    """Connects as the backend's own pool does, but with short timeouts."""

    def __init__(self, pool: Any, timeout: float, marker_key: str, on_move: Callable[[], None]) -> None:
        kept = {
            name: value for name, value in pool.connection_kwargs.items() if not name.startswith(_UNWANTED)
        }
        self.options = _with_timeouts(kept, timeout) | {"protocol": 2}
        self.connection_class = pool.connection_class
        self.marker_key, self.on_move = marker_key, on_move
        self.incarnation = b""
        self.idle: list[Link] = []

    def borrow(self, urgent: bool) -> Link:
        try:
            if (link := self.idle.pop()).incarnation == self.incarnation:
                return link
        except IndexError:
            pass
        link = Link(self.connection_class(**self.options), self.marker_key)
        known, self.incarnation = self.incarnation, link.incarnation
        if known and known != link.incarnation:
            self.on_move()
        return link

    def give_back(self, link: Link) -> None:
        if len(self.idle) < MAX_IDLE:
            self.idle.append(link)
        else:
            link.close()

    def forget_links(self) -> None:
        """One link has failed, so the others probably have too."""
        self.idle = []


class SentinelNode(Node):
    """Follows the primary that Sentinel names. A deposed one keeps answering for several seconds."""

    def __init__(self, pool: Any, timeout: float, marker_key: str, on_move: Callable[[], None]) -> None:
        super().__init__(pool, timeout, marker_key, on_move)
        manager, self.service = pool.sentinel_manager, pool.service_name
        self.connection_class = (
            SSLConnection if issubclass(pool.connection_class, SSLConnection) else Connection
        )
        peers = [sentinel.connection_pool.connection_kwargs for sentinel in manager.sentinels]
        options = _with_timeouts(dict(manager.sentinel_kwargs), timeout / 2) | {"retry": None}
        addresses = [(peer["host"], peer["port"]) for peer in peers]
        self.sentinels: list[Any] = Sentinel(addresses, sentinel_kwargs=options).sentinels
        self.located = self.answering = False
        self.ask_at = 0.0

    def borrow(self, urgent: bool) -> Link:
        if not self.located or (urgent and self.answering) or monotonic() >= self.ask_at:
            self._locate()
        return super().borrow(urgent)

    def forget_links(self) -> None:
        super().forget_links()
        self.ask_at = 0.0

    def _locate(self) -> None:
        address = self._ask()
        self.answering = address is not None
        self.ask_at = monotonic() + (RECHECK_SECONDS if self.answering else 5 * RECHECK_SECONDS)
        if address is not None:
            self.located = True
            if address != (self.options["host"], self.options.get("port")):
                self.options = self.options | {"host": address[0], "port": address[1]}
                self.idle = []
        elif not self.located:
            raise ConnectionError(f"No sentinel knows the primary of {self.service!r}.")

    def _ask(self) -> tuple[str, int] | None:
        # This command names a promoted replica at once; discover_master() waits for the failover to end.
        for sentinel in self.sentinels:
            try:
                reply = sentinel.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.service)
            except RedisError:
                continue
            if reply:
                self.sentinels = sorted(self.sentinels, key=lambda other: other is not sentinel)
                host, port = reply
                return host.decode() if isinstance(host, bytes) else host, int(port)
        return None
