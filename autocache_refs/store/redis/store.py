"""The store for the Redis and Valkey backends: their servers, without their serializers."""

import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from time import monotonic, time
from typing import Any

from autocache_refs.store.base import (
    Claim,
    Fetched,
    Item,
    Refused,
    Tokens,
    guarded,
    in_waves,
)
from autocache_refs.store.entry import CHECKSUM_SIZE
from autocache_refs.store.redis import plain, scripts
from autocache_refs.store.redis.access import REFUSAL_SECONDS, SPREAD, RedisAccess
from autocache_refs.store.redis.driver import ErrorReply
from autocache_refs.store.redis.hashes import Hashes
from autocache_refs.store.redis.nodes import Node
from autocache_refs.store.redis.topology import (
    MAX_KEYS_PER_COMMAND,
    Job,
    Reply,
    by_key,
    checked,
    exchange,
)
from autocache_refs.store.redis.wire import Command


def milliseconds(seconds: float) -> int:
    return min(max(int(seconds * 1000), 1), 10**13)


class RedisStore(RedisAccess):
    max_members = 1000

    def __init__(self, alias: str) -> None:
        super().__init__(alias)
        self.hashes = Hashes(self.command, self._delete_unchanged)
        self._no_transactions_until = 0.0

    @guarded(patient=True)
    def command(self, key: str, *commands: Command) -> list[Any]:
        """Run commands that are all about one key, in one round trip."""
        return [checked(reply) for reply in self._run([(key, command) for command in commands])]

    @guarded(patient=True)
    def _delete_unchanged(self, key: str, values: dict[bytes, bytes]) -> None:
        job = (key, (scripts.DELETE_UNCHANGED, 1, key, *chain(*values.items())))
        if self._may_script() and self._scripts_ran(self._run([job])):
            return
        if monotonic() >= self._no_transactions_until:
            try:
                plain.delete_unchanged(self.topology, key, values)
                return
            except ErrorReply as error:
                if not error.is_refusal:
                    raise
                self._no_transactions_until = monotonic() + REFUSAL_SECONDS
        raise Refused("write-back needs either scripts or WATCH, MULTI and EXEC.")

    @guarded()
    def fetch(self, keys: Sequence[str], stamps: Sequence[str]) -> Fetched:
        """Also catches the local tier up, so with no arguments that is all it does."""
        if not (keys or stamps):
            return Fetched([], [], self._run_caught_up([])[1])
        stamp_keys = [self.prefix + stamp for stamp in stamps]
        groups = self.topology.groups([*keys, *stamp_keys])
        replies, ticket = self._run_caught_up([(group[0], (b"MGET", *group)) for group in groups])
        values, tokens = by_key(groups, replies)
        return Fetched([values[key] for key in keys], [tokens[key] for key in stamp_keys], ticket)

    @guarded()
    def peek(self, keys: Sequence[str], stamps: Sequence[str]) -> Fetched:
        stamp_keys = [self.prefix + stamp for stamp in stamps]
        groups = self.topology.groups([*keys, *stamp_keys])
        values, tokens = by_key(groups, self._run([(group[0], (b"MGET", *group)) for group in groups]))
        return Fetched([values[key] for key in keys], [tokens[key] for key in stamp_keys])

    def fetch_for_fill(
        self, key: str, stamps: Sequence[str], more: Sequence[str], timeout: float | None
    ) -> Fetched:
        # Without a local tier most fetches are hits, which a plain MGET serves with less work for Redis.
        if self.tier is None or self.tier.position is None:
            return self.fetch([key], stamps)
        return self._fetch_or_take(key, [*stamps, *more], len(stamps), timeout) or self.fetch([key], stamps)

    @guarded()
    def _fetch_or_take(
        self, key: str, stamps: list[str], needed: int, timeout: float | None
    ) -> Fetched | None:
        if not (self._may_script() and self.topology.single):
            return None
        keys = [self._claim_key(key), key, *(self.prefix + stamp for stamp in stamps)]
        claim = (needed, milliseconds(self.config.FILL_TIMEOUT))
        (reply,), ticket = self._run_caught_up(
            [(key, partial(_taking, scripts.FETCH_OR_TAKE, keys, timeout, claim))]
        )
        if not self._scripts_ran([reply]):
            return None
        won, value, *values = reply[0]
        tokens = [each if each and each.startswith(reply[1]) else None for each in values]
        return Fetched([value], tokens, ticket, bool(won))

    @guarded()
    def take(self, stamps: Sequence[str], timeout: float | None, claim: Claim | None) -> tuple[Tokens, bool]:
        keys = [self.prefix + stamp for stamp in stamps]
        scripted = self._may_script()
        groups = self.topology.groups(keys) if scripted else []
        jobs: list[Job] = [(group[0], partial(_taking, scripts.TAKE, group, timeout, ())) for group in groups]
        if claim is not None:
            key = self._claim_key(claim.key)
            jobs.append((key, (b"SET", key, b"1", b"NX", b"PX", milliseconds(self.config.FILL_TIMEOUT))))
            jobs.append((claim.key, (b"GETRANGE", claim.key, -CHECKSUM_SIZE, -1)))
        replies = self._run(jobs)
        won = claim is None or self._won(claim, *replies[len(groups) :])
        if scripted and self._scripts_ran(replies[: len(groups)]):
            tokens = by_key(groups, replies[: len(groups)])[1]
        else:
            tokens = plain.take(self.topology, keys, timeout)
        return [tokens[key] for key in keys], won

    def take_then_fetch(
        self, stamps: Sequence[str], timeout: float | None, others: Sequence[str]
    ) -> tuple[Tokens, Tokens]:
        return self._take_then_fetch(stamps, timeout, others) or super().take_then_fetch(
            stamps, timeout, others
        )

    @guarded()
    def _take_then_fetch(
        self, stamps: Sequence[str], timeout: float | None, others: Sequence[str]
    ) -> tuple[Tokens, Tokens] | None:
        """One server runs commands in the order sent, so there one round trip will do."""
        if not (self.topology.single and self._may_script()):
            return None
        keys, after = [self.prefix + stamp for stamp in stamps], [self.prefix + stamp for stamp in others]
        groups = self.topology.groups(keys)
        jobs: list[Job] = [(group[0], partial(_taking, scripts.TAKE, group, timeout, ())) for group in groups]
        *taken, fetched = self._run([*jobs, (after[0], (b"MGET", *after))])
        if not self._scripts_ran(taken):
            return None
        tokens, later = by_key(groups, taken)[1], by_key([after], [fetched])[1]
        return [tokens[key] for key in keys], [later[key] for key in after]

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
        for reply in self._run_after_query(jobs):
            checked(reply)

    def is_claimed(self, key: str) -> bool:
        key = self._claim_key(key)
        return bool(self.command(key, (b"EXISTS", key))[0])

    def _claim_key(self, key: str) -> str:
        return f"{self.prefix}fill:{key}"

    @guarded(urgent=True)
    def hold(self, stamps: Sequence[str], holder: str) -> None:
        self._write(scripts.HOLD, stamps, holder)

    @guarded(urgent=True)
    def release(self, stamps: Sequence[str], holder: str) -> None:
        self._write(scripts.RELEASE, stamps, holder)

    def _write(self, script: scripts.Script, stamps: Sequence[str], holder: str) -> None:
        topology, holding = self.topology, script is scripts.HOLD
        if not topology.single:
            stamps = _with_every_copy(stamps)
        if self._may_script():
            run = self._run if holding else self._run_after_query
            in_one_script = topology.single and len(stamps) <= MAX_KEYS_PER_COMMAND
            waves: Sequence[Sequence[str]] = [stamps] if in_one_script else in_waves(stamps)
            if all(self._scripts_ran(run(self._write_jobs(script, wave, holder), True)) for wave in waves):
                return
        ordered = in_waves(stamps)
        for wave in ordered:
            keys = [self.prefix + stamp for stamp in wave]
            if holding:
                plain.hold(topology, keys, milliseconds(self.config.HOLD_TIMEOUT))
            else:
                plain.release(topology, keys)
        # Last, so that no tier can admit an entry after it has read the record that drops it.
        if topology.single:
            plain.announce(topology, self.journal_key, [*chain(*ordered)], holder, self.config.JOURNAL_LENGTH)

    def _write_jobs(self, script: scripts.Script, stamps: Sequence[str], holder: str) -> list[Job]:
        topology, prefix = self.topology, self.prefix
        # Journaled whatever this process's LOCAL_SIZE is: other processes may have a tier.
        extra, length = ([self.journal_key], self.config.JOURNAL_LENGTH) if topology.single else ([], 0)
        lifetime = milliseconds(self.config.HOLD_TIMEOUT)
        arguments = (holder, length, len(prefix.encode()), lifetime, milliseconds(time()))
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

    @guarded(patient=True)
    def _scan_once(self, node: Node, cursor: bytes, pattern: str) -> Any:
        return checked(
            exchange({node: [(b"SCAN", cursor, b"MATCH", pattern, b"COUNT", 1000)]}, False)[node][0]
        )


def _taking(
    script: scripts.Script, keys: list[str], timeout: float | None, more: Command, incarnation: bytes
) -> Command:
    # Built anew for each attempt: a delayed first attempt must not bring back a token that was used.
    token, lifetime = incarnation + os.urandom(8), 0 if timeout is None else milliseconds(timeout)
    return (script, len(keys), *keys, token, len(incarnation), lifetime, *more)


def _with_every_copy(stamps: Sequence[str]) -> list[str]:
    """A writer may have named a generation's copies before the server turned out to be one of several."""
    firsts = [stamp for stamp in stamps if stamp.endswith(":g0") and stamp.count(":") == 2]
    return list(
        dict.fromkeys([*stamps, *(f"{each[:-1]}{copy}" for each in firsts for copy in range(SPREAD))])
    )
