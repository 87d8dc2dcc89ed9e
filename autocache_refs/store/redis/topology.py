"""Which node has a key, and one round trip to all the nodes that a batch needs."""

from collections.abc import Callable, Hashable, Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any

from autocache_refs.store.base import Crowded, Refused
from autocache_refs.store.redis.driver import ErrorReply
from autocache_refs.store.redis.link import Call, Link, Retry
from autocache_refs.store.redis.nodes import Node
from autocache_refs.support.conf import config

# A call, and one of its keys to route it by.
Job = tuple[str, Call]
# What the server answered, and its incarnation.
Reply = tuple[Any, bytes]

MAX_KEYS_PER_COMMAND = 500


def checked(reply: Reply) -> Any:
    value = reply[0]
    if type(value) is ErrorReply:
        raise Refused(value) if value.is_out_of_memory else value
    return value


_call_of = itemgetter(1)


def by_key(groups: list[list[str]], replies: list[Reply]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each key's value, and that value again where it is a token of the server that answered."""
    values: dict[str, Any] = {}
    tokens: dict[str, Any] = {}
    for group, reply in zip(groups, replies, strict=True):
        incarnation = reply[1]
        for key, value in zip(group, checked(reply), strict=True):
            values[key] = value
            tokens[key] = value if value and value.startswith(incarnation) else None
    return values, tokens


def exchange(batches: dict[Node, list[Call]], urgent: bool) -> dict[Node, list[Reply]]:
    """Send to every node before reading from any. Every command is safe to send twice."""
    try:
        return _exchange(batches, urgent)
    except Exception as error:
        # Idle connections are closed by servers and proxies as a matter of course.
        if not any(isinstance(error, (Retry, node.driver.ConnectionError)) for node in batches):
            raise
    return _exchange(batches, urgent)


def _ask(node: Node, calls: list[Call]) -> list[Reply]:
    """An exchange with one node, and no replicas to wait for. Every hit outside a request makes one."""
    link = None
    try:
        link = node.borrow(False)
        link.send(calls)
        replies = list(zip(link.receive(), repeat(link.incarnation)))
    except Crowded:
        raise
    except BaseException:
        if link is not None:
            node.pool.discard(link)
        node.forget_links()
        raise
    node.pool.give_back(link)
    return replies


def _exchange(batches: dict[Node, list[Call]], urgent: bool) -> dict[Node, list[Reply]]:
    links: dict[Node, Link] = {}
    replies: dict[Node, list[Reply]] = {}
    wanted = config().WAIT_FOR_REPLICAS if urgent else None
    try:
        # Always in one order, or two callers could each have the last link that the other waits for.
        for node in batches if len(batches) == 1 else sorted(batches, key=id):
            links[node] = node.borrow(urgent)
        for node, link in links.items():
            link.send([*batches[node], _wait(link, wanted)] if wanted else batches[node])
        for node, link in links.items():
            replies[node] = list(zip(link.receive(), repeat(link.incarnation)))
    except Crowded:
        for node, link in links.items():
            node.pool.give_back(link)
        raise
    except BaseException:
        for node, link in links.items():
            node.pool.discard(link)
        for node in batches:
            node.forget_links()
        raise
    for node, link in links.items():
        node.pool.give_back(link)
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
    obsolete = False  # the servers must be discovered again

    def __init__(self, node: Node) -> None:
        self.node = node

    @property
    def opaque(self) -> bool:
        """Whether this may be a proxy over several servers, which would run a script on just one of them."""
        return self.single and (self.node.anonymous or self.node.hangs_up)

    def doubt(self) -> None:
        """A server has answered as a cluster's node does when it is asked for the wrong keys."""
        self.obsolete = self.single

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
            node, calls = self.node, list(map(_call_of, jobs))
            if urgent:
                return exchange({node: calls}, True)[node]
            try:
                return _ask(node, calls)
            except (Retry, node.driver.ConnectionError):
                return _ask(node, calls)
        nodes = [self.node_for(key) for key, _ in jobs]
        batches: dict[Node, list[Call]] = {}
        for node, (_, call) in zip(nodes, jobs, strict=True):
            batches.setdefault(node, []).append(call)
        replies = {node: iter(found) for node, found in exchange(batches, urgent).items()}
        return [next(replies[node]) for node in nodes]


class Shards(Topology):
    """The ShardClient of django-redis or django-valkey, with its own ring."""

    single = False

    def __init__(self, nodes: dict[str, Node], name_for: Callable[[str], str]) -> None:
        self.nodes, self.name_for = nodes, name_for

    def node_for(self, key: str) -> Node:
        return self.nodes[self.name_for(key)]

    def primaries(self) -> list[Node]:
        return list(self.nodes.values())
