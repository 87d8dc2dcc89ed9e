"""A Redis primary, and how to connect to it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from inspect import iscoroutinefunction
from time import monotonic
from typing import Any

from autocache_refs.store.base import MAX_IDLE_SECONDS
from autocache_refs.store.breaker import SLOW
from autocache_refs.store.redis.driver import driver_of
from autocache_refs.store.redis.link import RECHECK_SECONDS, Link
from autocache_refs.store.redis.pool import Pool
from autocache_refs.store.redis.wire import Wire

# Retries would multiply the timeout, and replies must come from the server, as plain RESP2 bytes.
_UNWANTED = (
    *("retry", "health_check", "decode_responses", "protocol", "parser_class", "connection_pool"),
    *("maint", "orig_", "oss_", "cache", "client_cache"),
)


def with_timeouts(options: dict[str, Any], limit: float) -> dict[str, Any]:
    names = ("socket_timeout", "socket_connect_timeout")
    return options | {name: min(options.get(name) or limit, limit) for name in names}


class Node:
    """Connects as the backend's own pool does, but with short timeouts."""

    def __init__(self, theirs: Any, timeout: float, marker_key: str, on_move: Callable[[], None]) -> None:
        given = theirs.connection_kwargs
        kept = {name: value for name, value in given.items() if not name.startswith(_UNWANTED)}
        self.options = with_timeouts(kept, timeout) | {"protocol": 2}
        self.driver, self.connection_class = driver_of(theirs), theirs.connection_class
        if iscoroutinefunction(self.connection_class.connect):
            self.connection_class = self.driver.blocking_class(self.connection_class)
        # A link that is due a health check is replaced: a PING to a forgotten one would cost a timeout.
        self.max_idle = min(given.get("health_check_interval") or MAX_IDLE_SECONDS, MAX_IDLE_SECONDS)
        # Only a blocking pool has a timeout, which is None to wait for ever.
        wait = getattr(theirs, "timeout", timeout * SLOW)
        self.pool = Pool(theirs.max_connections, timeout if wait is None else min(wait, timeout), timeout)
        self.marker_key, self.on_move = marker_key, on_move
        self.incarnation = b""
        self.anonymous = False  # whether it would not say who it is
        self.hangs_up = False  # on commands that it does not know

    def at(self, host: str, port: int) -> "Node":
        """Another node, with the same settings."""
        node, pool = copy(self), self.pool
        node.options, node.incarnation = self.options | {"host": host, "port": port}, b""
        node.pool = Pool(pool.size, pool.read_wait, pool.urgent_wait)
        return node

    def borrow(self, urgent: bool) -> Link:
        """A link, to be given back to the pool or discarded there."""
        link = self.pool.take(urgent)
        if link is not None and link.incarnation == self.incarnation and monotonic() < link.usable_until:
            return link
        try:
            if link is not None:
                link.close()
            link = Link(self.driver, self.connection_class(**self.options), self.marker_key, self.max_idle)
        except BaseException:
            self.pool.vacate()
            raise
        self.anonymous = not link.identified
        self.hangs_up |= link.hung_up
        known, self.incarnation = self.incarnation, link.incarnation
        if known and known != link.incarnation:
            self.on_move()
        return link

    @contextmanager
    def link(self) -> Iterator[Link]:
        link = self.borrow(False)
        try:
            yield link
        except BaseException:
            self.pool.discard(link)
            raise
        self.pool.give_back(link)

    @contextmanager
    def wire(self) -> Iterator[Wire]:
        """A bare connection, which a replica accepts too."""
        if (link := self.pool.take(True)) is not None:
            link.close()
        try:
            wire = Wire(self.driver, self.connection_class(**self.options), self.marker_key)
            try:
                yield wire
            finally:
                wire.close()
            self.hangs_up |= wire.hung_up
        finally:
            self.pool.vacate()

    def forget_links(self) -> None:
        """One link has failed, so the others probably have too."""
        self.pool.close_idle()


class SentinelNode(Node):
    """Follows the primary that Sentinel names. A deposed one keeps answering for several seconds."""

    def __init__(self, theirs: Any, timeout: float, marker_key: str, on_move: Callable[[], None]) -> None:
        super().__init__(theirs, timeout, marker_key, on_move)
        manager, self.service = theirs.sentinel_manager, theirs.service_name
        self.connection_class = self.driver.blocking_class(theirs.connection_class)
        peers = [sentinel.connection_pool.connection_kwargs for sentinel in manager.sentinels]
        options = with_timeouts(dict(manager.sentinel_kwargs), timeout / 2) | {"retry": None}
        addresses = [(peer["host"], peer["port"]) for peer in peers]
        self.sentinels: list[Any] = self.driver.Sentinel(addresses, sentinel_kwargs=options).sentinels
        self.located = self.answering = False
        self.ask_at = 0.0

    def borrow(self, urgent: bool) -> Link:
        if not self.located or (urgent and self.answering) or monotonic() >= self.ask_at:
            self._locate()
        while True:
            link = super().borrow(urgent)
            if (link.connection.host, link.connection.port) == (self.options["host"], self.options["port"]):
                return link
            self.pool.discard(link)  # to a former primary

    def forget_links(self) -> None:
        super().forget_links()
        self.ask_at = 0.0

    def _locate(self) -> None:
        address = self._ask()
        self.answering = address is not None
        self.ask_at = monotonic() + (RECHECK_SECONDS if self.answering else 5 * RECHECK_SECONDS)
        if address is not None:
            self.options = self.options | {"host": address[0], "port": address[1]}
            self.located = True
        elif not self.located:
            raise ConnectionError(f"No sentinel knows the primary of {self.service!r}.")

    def _ask(self) -> tuple[str, int] | None:
        # This command names a promoted replica at once; discover_master() waits for the failover to end.
        for sentinel in self.sentinels:
            try:
                reply = sentinel.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.service)
            except self.driver.Error:
                continue
            if reply:
                self.sentinels = sorted(self.sentinels, key=lambda other: other is not sentinel)
                host, port = reply
                return host.decode() if isinstance(host, bytes) else host, int(port)
        return None
