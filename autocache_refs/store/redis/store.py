"""The store for django-redis and Django's Redis backend: their servers, without their serializers."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from time import monotonic
from typing import Any

from redis.exceptions import OutOfMemoryError, ResponseError

from autocache_refs.store.base import (
    PUBLISH_INTERVAL,
    Claim,
    Fetched,
    Item,
    Refused,
    Store,
    Tokens,
    guarded,
    in_waves,
)
from autocache_refs.store.entry import CHECKSUM_SIZE
from autocache_refs.store.local import LocalTier, Ticket
from autocache_refs.store.redis import journal, scripts
from autocache_refs.store.redis.hashes import Hashes
from autocache_refs.store.redis.link import Command
from autocache_refs.store.redis.nodes import Node
from autocache_refs.store.redis.topology import MAX_KEYS_PER_COMMAND, Job, Reply, Topology, discover, exchange
from autocache_refs.support.counters import publishing
from autocache_refs.support.scopes import current_scope

# Over several nodes, each row reads one of this many copies of its generation, so no node has them all.
SPREAD = 16


def milliseconds(seconds: float) -> int:
    return min(max(int(seconds * 1000), 1), 10**13)


def checked(reply: Reply) -> Any:
    value = reply[0]
    if isinstance(value, OutOfMemoryError) or (isinstance(value, ResponseError) and "OOM " in str(value)):
        raise Refused(value)
    if isinstance(value, Exception):
        raise value
    return value


class RedisStore(Store):
    max_members = 1000
    publishes_unasked = True

    def __init__(self, alias: str) -> None:
        super().__init__(alias)
        self.tier = LocalTier(self.config.LOCAL_SIZE) if self.config.LOCAL_SIZE else None
        self.hashes = Hashes(self.command)
        self.journal_key = f"{self.prefix}journal"
        self._topology: Topology | None = None

    @property
    def topology(self) -> Topology:
        if self._topology is None:
            found = discover(self.alias, f"{self.prefix}incarnation", self._moved)
            self.spread = 1 if found.single else SPREAD
            self._topology = found
        return self._topology

    def _moved(self) -> None:
        self.moves += 1
        self.distrust()

    def exact_spread(self) -> int:
        if self._topology is None:
            self._connect()
        return self.spread

    @guarded(urgent=True)
    def _connect(self) -> Topology:
        return self.topology

    def _run(self, jobs: list[Job], urgent: bool = False) -> list[Reply]:
        """Run jobs, and let the counters ride along now and then."""
        if monotonic() < self.publish_at:
            return self.topology.run(jobs, urgent)
        self.publish_at = monotonic() + PUBLISH_INTERVAL
        with publishing(self.alias) as counts:
            riders = [(self.totals_key, self._totals_command(counts))] if counts else []
            return self.topology.run([*jobs, *riders], urgent)[: len(jobs)]

    def _run_caught_up(self, jobs: list[Job], urgent: bool = False) -> tuple[list[Reply], Ticket | None]:
        """Run jobs, and catch the local tier up in the same round trip."""
        tier = self.tier
        if tier is None or not self.topology.single:
            return self._run(jobs, urgent), None
        # The journal goes first: whatever it does not report happens after the jobs began.
        ticket, position, started = tier.clock, tier.position, monotonic()
        first, *replies = self._run([("", journal.question(self.journal_key, position)), *jobs], urgent)
        return replies, tier.catch_up(ticket, started, *journal.answer(position, *first))

    def _run_after_query(self, jobs: list[Job], urgent: bool = False) -> None:
        """In a scope, the next read would have to catch up because of that query, so do it now."""
        ahead = current_scope.get() is not None and self.tier is not None and self.tier.used
        for reply in self._run_caught_up(jobs, urgent)[0] if ahead else self._run(jobs, urgent):
            checked(reply)

    def _totals_command(self, counts: Mapping[str, int]) -> Command:
        return (scripts.ADD_TOTALS, 1, self.totals_key, *chain.from_iterable(counts.items()))

    @guarded()
    def command(self, key: str, *commands: Command) -> list[Any]:
        """Run commands that are all about one key, in one round trip."""
        return [checked(reply) for reply in self._run([(key, command) for command in commands])]

    @guarded()
    def fetch(self, keys: Sequence[str], stamps: Sequence[str]) -> Fetched:
        """Also catches the local tier up, so with no arguments that is all it does."""
        stamp_keys = [self.prefix + stamp for stamp in stamps]
        groups = self.topology.groups([*keys, *stamp_keys]) if keys or stamps else []
        replies, ticket = self._run_caught_up([(group[0], (b"MGET", *group)) for group in groups])
        if not groups:
            return Fetched([], [], ticket)
        values, tokens = _by_key(groups, replies)
        return Fetched([values[key] for key in keys], [tokens[key] for key in stamp_keys], ticket)

    def fetch_for_fill(
        self, key: str, stamps: Sequence[str], more: Sequence[str], timeout: float | None
    ) -> Fetched:
        # Without a local tier most fetches are hits, which a plain MGET serves with less work for Redis.
        if self.tier is None or self.tier.position is None:
            return self.fetch([key], stamps)
        return self._fetch_or_take(key, [*stamps, *more], len(stamps), timeout)

    @guarded()
    def _fetch_or_take(self, key: str, stamps: list[str], needed: int, timeout: float | None) -> Fetched:
        keys = [self._claim_key(key), key, *(self.prefix + stamp for stamp in stamps)]
        claim = (needed, milliseconds(self.config.FILL_TIMEOUT))
        (reply,), ticket = self._run_caught_up(
            [(key, partial(_taking, scripts.FETCH_OR_TAKE, keys, timeout, claim))]
        )
        won, value, *values = checked(reply)
        tokens = [each if each and each.startswith(reply[1]) else None for each in values]
        return Fetched([value], tokens, ticket, bool(won))

    @guarded()
    def take(self, stamps: Sequence[str], timeout: float | None, claim: Claim | None) -> tuple[Tokens, bool]:
        keys = [self.prefix + stamp for stamp in stamps]
        groups = self.topology.groups(keys)
        jobs: list[Job] = [(group[0], partial(_taking, scripts.TAKE, group, timeout, ())) for group in groups]
        if claim is not None:
            key = self._claim_key(claim.key)
            jobs.append((key, (b"SET", key, b"1", b"NX", b"PX", milliseconds(self.config.FILL_TIMEOUT))))
            jobs.append((claim.key, (b"GETRANGE", claim.key, -CHECKSUM_SIZE, -1)))
        replies = self._run(jobs)
        won = claim is None or self._won(claim, *replies[len(groups) :])
        tokens = _by_key(groups, replies[: len(groups)])[1]
        return [tokens[key] for key in keys], won

    def _won(self, claim: Claim, claimed: Reply, stored: Reply) -> bool:
        if checked(claimed) is None:
            return False
        # An error is a key of another type, which the fill replaces.
        if stored[0] == claim.seen or isinstance(stored[0], Exception):
            return True
        key = self._claim_key(claim.key)
        self._run([(key, (b"DEL", key))])
        return False

    @guarded()
    def put(self, items: Sequence[Item], claimed: str | None) -> None:
        jobs: list[Job] = [
            (
                key,
                (b"SET", key, data) if timeout is None else (b"SET", key, data, b"PX", milliseconds(timeout)),
            )
            for key, data, timeout in items
        ]
        if claimed is not None:
            key = self._claim_key(claimed)
            jobs.append((key, (b"DEL", key)))
        self._run_after_query(jobs)

    def is_claimed(self, key: str) -> bool:
        key = self._claim_key(key)
        return bool(self.command(key, (b"EXISTS", key))[0])

    def _claim_key(self, key: str) -> str:
        return f"{self.prefix}fill:{key}"

    @guarded(urgent=True)
    def hold(self, stamps: Sequence[str], holder: str) -> None:
        for wave in self._waves(stamps):
            for reply in self._run(self._write_jobs(scripts.HOLD, wave, holder), urgent=True):
                checked(reply)

    @guarded(urgent=True)
    def release(self, stamps: Sequence[str], holder: str) -> None:
        for wave in self._waves(stamps):
            self._run_after_query(self._write_jobs(scripts.RELEASE, wave, holder), urgent=True)

    def _waves(self, stamps: Sequence[str]) -> Sequence[Sequence[str]]:
        in_one_script = self.topology.single and len(stamps) <= MAX_KEYS_PER_COMMAND
        return [stamps] if in_one_script else in_waves(stamps)

    def _write_jobs(self, script: scripts.Script, stamps: Sequence[str], holder: str) -> list[Job]:
        topology, prefix = self.topology, self.prefix
        # Journaled whatever this process's LOCAL_SIZE is: other processes may have a tier.
        extra, length = ([self.journal_key], self.config.JOURNAL_LENGTH) if topology.single else ([], 0)
        arguments = (holder, length, len(prefix.encode()), milliseconds(self.config.HOLD_TIMEOUT))
        return [
            (group[0], (script, len(group) + len(extra), *group, *extra, *arguments))
            for group in topology.groups([prefix + stamp for stamp in stamps])
        ]

    def scan(self, prefix: str) -> Iterator[str]:
        pattern = re.sub(r"[\\*?\[\]]", r"\\\g<0>", prefix) + "*"
        for node in self._connect().primaries():
            cursor = b""
            while cursor != b"0":
                cursor, keys = self._scan_once(node, cursor or b"0", pattern)
                yield from (key.decode(errors="replace") for key in keys)

    @guarded()
    def _scan_once(self, node: Node, cursor: bytes, pattern: str) -> Any:
        return checked(
            exchange({node: [(b"SCAN", cursor, b"MATCH", pattern, b"COUNT", 1000)]}, False)[node][0]
        )

    def add_totals(self, counts: Mapping[str, int]) -> None:
        self.command(self.totals_key, self._totals_command(counts))

    def totals(self) -> dict[str, int]:
        (flat,) = self.command(self.totals_key, (b"HGETALL", self.totals_key))
        return {name.decode(): int(amount) for name, amount in zip(flat[::2], flat[1::2], strict=True)}


def _taking(
    script: scripts.Script, keys: list[str], timeout: float | None, more: Command, incarnation: bytes
) -> Command:
    # Built anew for each attempt: a delayed first attempt must not bring back a token that was used.
    token, lifetime = incarnation + os.urandom(8), 0 if timeout is None else milliseconds(timeout)
    return (script, len(keys), *keys, token, len(incarnation), lifetime, *more)


def _by_key(groups: list[list[str]], replies: list[Reply]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each key's value, and that value again where it is a token of the server that answered."""
    values: dict[str, Any] = {}
    tokens: dict[str, Any] = {}
    for group, reply in zip(groups, replies, strict=True):
        incarnation = reply[1]
        for key, value in zip(group, checked(reply), strict=True):
            values[key] = value
            tokens[key] = value if value and value.startswith(incarnation) else None
    return values, tokens
