"""Which node has a key, and one round trip to all the nodes that a batch needs."""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from itertools import repeat
from typing import Any

from django.core.cache import caches
from redis.crc import key_slot
from redis.exceptions import AskError, ConnectionError, MovedError, ResponseError

from autocache_refs.internals.framework import redis_cache_client
from autocache_refs.store.base import Refused
from autocache_refs.store.redis.link import Call, Link
from autocache_refs.store.redis.nodes import Node, SentinelNode
from autocache_refs.support.conf import config

# A call, and one of its keys to route it by.
Job = tuple[str, Call]
# What the server answered, and its incarnation.
Reply = tuple[Any, bytes]

MAX_KEYS_PER_COMMAND = 500
MAX_REDIRECTS = 5


def exchange(batches: dict[Node, list[Call]], urgent: bool) -> dict[Node, list[Reply]]:
    """Send to every node before reading from any. Every command is safe to send twice."""
    try:
        return _exchange(batches, urgent)
    except ConnectionError:
        # Idle connections are closed by servers and proxies as a matter of course.
        return _exchange(batches, urgent)


def _exchange(batches: dict[Node, list[Call]], urgent: bool) -> dict[Node, list[Reply]]:
    links: dict[Node, Link] = {}
    replies: dict[Node, list[Reply]] = {}
    wanted = config().WAIT_FOR_REPLICAS if urgent else None
    try:
        for node, calls in batches.items():
            link = links[node] = node.borrow(urgent)
            link.send([*calls, _wait(link, wanted)] if wanted else calls)
        for node, link in links.items():
            replies[node] = list(zip(link.receive(), repeat(link.incarnation)))
    except BaseException:
        for link in links.values():
            link.close()
        for node in batches:
            node.forget_links()
        raise
    for node, link in links.items():
        node.give_back(link)
    if wanted:
        for node, link in links.items():
            confirmed, needed = replies[node].pop()[0], _wait(link, wanted)[1]
            if not isinstance(confirmed, int) or confirmed < needed:
                raise Refused(
                    f"{needed} replicas had to confirm an invalidation. The answer was: {confirmed}"
                )
    return replies


def _wait(link: Link, wanted: str | None) -> tuple[str, int, int]:
    # A quorum is a majority of the primary and its replicas together.
    needed = {"quorum": (link.replicas + 1) // 2, "all": link.replicas}.get(wanted or "", 1)
    return "WAIT", max(needed, 1), max(int(link.connection.socket_timeout * 600), 1)


class Topology:
    """One primary. Replicas are never read: they may lag behind an invalidation."""

    single = True

    def __init__(self, node: Node) -> None:
        self.node = node

    def node_for(self, key: str) -> Node:
        return self.node

    def primaries(self) -> list[Node]:
        return [self.node]

    def group_of(self, key: str) -> Hashable:
        return self.node_for(key)

    def groups(self, keys: Sequence[str]) -> list[list[str]]:
        """The keys, split into lists that may share a command."""
        if self.single and 0 < len(keys) <= MAX_KEYS_PER_COMMAND:
            return [list(keys)]
        found: dict[Hashable, list[str]] = {}
        for key in keys:
            found.setdefault(self.group_of(key), []).append(key)
        step = MAX_KEYS_PER_COMMAND
        return [group[at : at + step] for group in found.values() for at in range(0, len(group), step)]

    def run(self, jobs: Sequence[Job], urgent: bool = False) -> list[Reply]:
        if self.single:
            return exchange({self.node: [call for _, call in jobs]}, urgent)[self.node]
        nodes = [self.node_for(key) for key, _ in jobs]
        batches: dict[Node, list[Call]] = {}
        for node, (_, call) in zip(nodes, jobs, strict=True):
            batches.setdefault(node, []).append(call)
        replies = {node: iter(found) for node, found in exchange(batches, urgent).items()}
        return [next(replies[node]) for node in nodes]


class Shards(Topology):
    """django-redis's ShardClient, with its own ring."""

    single = False

    def __init__(self, nodes: dict[str, Node], name_for: Callable[[str], str]) -> None:
        self.nodes, self.name_for = nodes, name_for

    def node_for(self, key: str) -> Node:
        return self.nodes[self.name_for(key)]

    def primaries(self) -> list[Node]:
        return list(self.nodes.values())


class Cluster(Topology):
    """Redis Cluster. redis-py's own client cannot say which server answered, which tokens need."""

    single = False

    def __init__(self, seed: Node, slots: list[Any]) -> None:
        self.node = seed
        self.nodes: dict[tuple[str, int], Node] = {}
        self.outdated = False
        self._learn(slots)

    def node_for(self, key: str) -> Node:
        starts, owners = self.map
        return owners[bisect_right(starts, key_slot(key.encode())) - 1]

    def primaries(self) -> list[Node]:
        return list(dict.fromkeys(self.map[1]))

    def group_of(self, key: str) -> Hashable:
        # One key a command: while a slot migrates, its keys are on two nodes.
        return key

    def run(self, jobs: Sequence[Job], urgent: bool = False) -> list[Reply]:
        if self.outdated:
            self._refresh()
        try:
            replies = super().run(jobs, urgent)
            return [self._follow(call, reply, urgent) for (_, call), reply in zip(jobs, replies, strict=True)]
        except Exception:
            self.outdated = True
            raise

    def _follow(self, call: Call, reply: Reply, urgent: bool) -> Reply:
        for _ in range(MAX_REDIRECTS):
            error = reply[0]
            if not isinstance(error, AskError):  # MovedError is one too
                break
            moved = isinstance(error, MovedError)
            self.outdated |= moved
            node = self._node_at(error.host, error.port)
            reply = exchange({node: [call] if moved else [("ASKING",), call]}, urgent)[node][-1]
        return reply

    def _node_at(self, host: str, port: int) -> Node:
        host = host or str(self.node.options["host"])
        if (host, port) not in self.nodes:
            node = copy(self.node)
            node.options, node.idle, node.incarnation = node.options | {"host": host, "port": port}, [], b""
            self.nodes.setdefault((host, port), node)
        return self.nodes[host, port]

    def _learn(self, slots: list[Any]) -> None:
        ranges = sorted((start, primary) for start, _, primary, *_ in slots)
        if not ranges:
            raise ConnectionError("The cluster has no slots assigned.")
        owners = [self._node_at((primary[0] or b"").decode(), primary[1]) for _, primary in ranges]
        self.map = [start for start, _ in ranges], owners

    def _refresh(self) -> None:
        """Ask one node, a different one each time, so that a dead node costs a single timeout."""
        address = next(iter(self.nodes))
        node = self.nodes[address] = self.nodes.pop(address)
        self._learn(_cluster_slots(node) or [])
        self.outdated = False


def _cluster_slots(node: Node) -> list[Any] | None:
    """Asked on a bare connection, since a cluster's replica can answer this too."""
    connection = node.connection_class(**node.options)
    try:
        connection.send_command("CLUSTER", "SLOTS")
        slots: list[Any] = connection.read_response()
    except ResponseError:
        return None
    finally:
        connection.disconnect()
    return slots


def discover(alias: str, marker_key: str, on_move: Callable[[], None]) -> Topology:
    """Work out the servers behind a backend from its own clients."""

    def node(pool: Any) -> Node:
        kind = SentinelNode if hasattr(pool, "sentinel_manager") else Node
        return kind(pool, config().SOCKET_TIMEOUT, marker_key, on_move)

    backend: Any = caches.create_connection(alias)
    wrapper = getattr(backend, "client", None) or redis_cache_client(backend)
    if shards := getattr(wrapper, "_serverdict", None):
        return Shards(
            {name: node(each.connection_pool) for name, each in shards.items()}, wrapper.get_server_name
        )
    client = wrapper.get_client(write=True)
    if hasattr(client, "get_default_node"):  # a RedisCluster
        client = client.get_redis_connection(client.get_default_node())
    seed = node(client.connection_pool)
    slots = None if isinstance(seed, SentinelNode) else _cluster_slots(seed)
    return Topology(seed) if slots is None else Cluster(seed, slots)
