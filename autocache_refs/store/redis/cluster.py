"""Redis Cluster. The library's own client cannot say which server answered, which tokens need."""

import threading
from bisect import bisect_right
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from autocache_refs.store.base import Crowded
from autocache_refs.store.redis.driver import CLUSTER_ERRORS, REDIRECTS, ErrorReply
from autocache_refs.store.redis.link import Call
from autocache_refs.store.redis.nodes import Node
from autocache_refs.store.redis.topology import Job, Reply, Topology, exchange

MAX_REDIRECTS = 5


class Layout(NamedTuple):
    slots: list[Any]  # as CLUSTER SLOTS gives them
    complete: bool  # False where that is not allowed, and one primary stands for them all


def survey(node: Node) -> Layout | None:
    """The cluster that a node belongs to, if any. Raises where its answers settle nothing."""
    with node.wire() as wire:
        (slots,) = wire.probe(("CLUSTER", "SLOTS"))
        if isinstance(slots, list):
            return Layout(slots, True)
        # Only a cluster refuses keys of different slots, and it says where one of them is.
        key = wire.own_key
        replies = wire.probe(("MGET", key), ("MGET", key, f"{key}:0", f"{key}:1"))
    errors = [reply for reply in replies if isinstance(reply, ErrorReply)]
    if not errors:
        return None
    if errors[0].code not in CLUSTER_ERRORS:
        raise errors[0]
    host, port = errors[0].redirect()[1:] if errors[0].code in REDIRECTS else _address(node)
    return Layout([(0, None, (host.encode(), port))], False)


def _address(node: Node) -> tuple[str, int]:
    return str(node.options.get("host", "localhost")), node.options.get("port", 6379)


class Cluster(Topology):
    single = False

    def __init__(self, seed: Node, layout: Layout) -> None:
        super().__init__(seed)
        # The seed stays among them: its name may be all that is left when every address has changed.
        self.nodes = {_address(seed): seed}
        self._refreshing = threading.Lock()
        self._learn(layout)

    def node_for(self, key: str) -> Node:
        starts, owners, redirected = self.map
        slot = self.node.driver.key_slot(key.encode())
        return redirected.get(slot) or owners[bisect_right(starts, slot) - 1]

    def primaries(self) -> list[Node]:
        return list(dict.fromkeys([*self.map[1], *self.map[2].copy().values()]))

    def group_of(self, key: str) -> Hashable:
        # One key a command: while a slot migrates, its keys are on two nodes.
        return key

    def doubt(self) -> None:
        self.outdated = True

    def run(self, jobs: Sequence[Job], urgent: bool = False) -> list[Reply]:
        if self.outdated:
            self._refresh()
        try:
            replies = super().run(jobs, urgent)
            return [self._follow(call, reply, urgent) for (_, call), reply in zip(jobs, replies, strict=True)]
        except Exception as error:
            self.outdated |= not isinstance(error, Crowded)
            raise

    def _follow(self, call: Call, reply: Reply, urgent: bool) -> Reply:
        for _ in range(MAX_REDIRECTS):
            error = reply[0]
            if type(error) is not ErrorReply or error.code not in REDIRECTS:
                break
            slot, host, port = error.redirect()
            node = self._node_at(host, port)
            if moved := error.code == "MOVED":
                self.map[2][slot] = node
                self.outdated |= self.complete
            reply = exchange({node: [call] if moved else [("ASKING",), call]}, urgent)[node][-1]
        return reply

    def _node_at(self, host: str, port: int) -> Node:
        # A node that does not know its own address is reached as the seed was.
        address = (_address(self.node)[0] if host in ("", "?") else host, port)
        return self.nodes.get(address) or self.nodes.setdefault(address, self.node.at(*address))

    def _learn(self, layout: Layout) -> None:
        ranges = sorted(
            ((start, primary) for start, _, primary, *_ in layout.slots), key=lambda each: each[0]
        )
        if not ranges:
            raise ConnectionError("The cluster has no slots assigned.")
        owners = [self._node_at((primary[0] or b"").decode(), primary[1]) for _, primary in ranges]
        self.map: tuple[list[int], list[Node], dict[int, Node]] = [start for start, _ in ranges], owners, {}
        self.complete, self.outdated = layout.complete, False

    def _refresh(self) -> None:
        """Ask one node, a different one each time, so that a dead node costs a single timeout."""
        if not self._refreshing.acquire(blocking=False):
            return  # redirects make up for the old map meanwhile
        try:
            address = next(iter(self.nodes.copy()))
            node = self.nodes[address] = self.nodes.pop(address)
            if (layout := survey(node)) is None:
                self.obsolete = True
                raise ConnectionError("The server is no longer part of a cluster.")
            self._learn(layout)
        finally:
            self._refreshing.release()
