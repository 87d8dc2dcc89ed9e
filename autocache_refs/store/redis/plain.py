"""What the scripts do, in ordinary commands, for a server that will not run them.

Keys and values are the same, so processes that may run scripts and processes that may not can
share a server. What is given up is that a hold lists its holders.
"""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

from autocache_refs.store.base import stamp_lifetime
from autocache_refs.store.redis.driver import ErrorReply
from autocache_refs.store.redis.topology import Job, Topology, by_key, checked
from autocache_refs.store.redis.wire import Command

# A script reads this as a hold that is nobody's, so whoever releases it also writes to the journal.
HOLD = b"hold:"
STAMPS_PER_RECORD = 16
DELETE_ATTEMPTS = 10


def take(topology: Topology, keys: list[str], timeout: float | None) -> dict[str, Any]:
    """Each stamp's token. Stamps are not renewed, since that could prolong a hold."""
    values, tokens = _read(topology, keys, [])
    if wanted := [key for key in keys if not tokens[key] and not (values[key] or b"").startswith(HOLD)]:
        lifetime = stamp_lifetime(timeout)
        creations = [(key, partial(_creation, key, lifetime, values[key] is None)) for key in wanted]
        values, created = _read(topology, wanted, creations)
        tokens |= created
        # A key of another type reads as missing, and is in the way.
        if blocked := [key for key in wanted if values[key] is None]:
            topology.run([(key, (b"DEL", key)) for key in blocked])
    return tokens


def _creation(key: str, lifetime: int | None, missing: bool, incarnation: bytes) -> Command:
    # Built anew for each attempt: a delayed first attempt must not bring back a token that was used.
    options = [*([b"NX"] if missing else []), *([] if lifetime is None else [b"EX", lifetime])]
    return (b"SET", key, incarnation + os.urandom(8), *options)


def _read(topology: Topology, keys: list[str], first: Sequence[Job]) -> tuple[dict[str, Any], dict[str, Any]]:
    groups = topology.groups(keys)
    replies = topology.run([*first, *((group[0], (b"MGET", *group)) for group in groups)])
    for reply in replies[: len(first)]:
        checked(reply)
    return by_key(groups, replies[len(first) :])


def hold(topology: Topology, keys: list[str], milliseconds: int) -> None:
    _invalidate(topology, [(key, (b"SET", key, HOLD, b"PX", milliseconds)) for key in keys])


def release(topology: Topology, keys: list[str]) -> None:
    _invalidate(topology, [(group[0], (b"DEL", *group)) for group in topology.groups(keys)])


def _invalidate(topology: Topology, jobs: list[Job]) -> None:
    for reply in topology.run(jobs, urgent=True):
        checked(reply)


def announce(topology: Topology, key: str, stamps: list[str], holder: str, length: int) -> None:
    """Tell other processes' local tiers. Where the journal cannot be added to, losing it empties them."""
    if not topology.opaque:
        step = STAMPS_PER_RECORD
        records = [" ".join(stamps[at : at + step]) for at in range(0, len(stamps), step)]
        jobs: list[Job] = [
            (key, (b"XADD", key, b"MAXLEN", b"~", length, b"*", holder, each)) for each in records
        ]
        if not any(isinstance(reply, ErrorReply) for reply, _ in topology.run(jobs, urgent=True)):
            return
    release(topology, [key])


def delete_unchanged(topology: Topology, key: str, values: dict[bytes, bytes]) -> None:
    """Under constant writes to the hash this may delete nothing, which loses nothing."""
    checked(topology.run([(key, (b"HLEN", key))])[0])  # follows a redirect, which a transaction cannot
    node = topology.node_for(key)
    if node.hangs_up:
        raise ErrorReply("The server has no transactions.")
    with node.link() as link:
        for _ in range(DELETE_ATTEMPTS):
            # MULTI is confirmed first: were it refused, the deletion would run unguarded.
            replies = link.ask((b"WATCH", key), (b"HMGET", key, *values), (b"MULTI",))
            _, current, _ = (checked((reply, b"")) for reply in replies)
            unchanged = [field for field, now in zip(values, current, strict=True) if now == values[field]]
            deletion = [(b"HDEL", key, *unchanged)] if unchanged else []
            if checked((link.ask(*deletion, (b"EXEC",))[-1], b"")) is not None or not unchanged:
                return
