"""Reaching the servers behind an alias, and keeping track of what they allow."""

import threading
from time import monotonic

from autocache_refs.store.base import (
    PUBLISH_INTERVAL,
    Crowded,
    Store,
    guarded,
)
from autocache_refs.store.local import LocalTier, Ticket
from autocache_refs.store.redis import journal
from autocache_refs.store.redis.cluster import survey
from autocache_refs.store.redis.discovery import discover
from autocache_refs.store.redis.driver import CLUSTER_ERRORS, ErrorReply
from autocache_refs.store.redis.topology import (
    Job,
    Reply,
    Topology,
    checked,
)
from autocache_refs.support.counters import publishing
from autocache_refs.support.logs import warn
from autocache_refs.support.scopes import current_scope

# Over several nodes, each row reads one of this many copies of its generation, so no node has them all.
SPREAD = 16
# What a server has refused is not asked of it again for this long.
REFUSAL_SECONDS = 60
# Discovery imports the library and takes several round trips.
DISCOVERY_TIMEOUTS = 10


class RedisAccess(Store):
    """The half of the Redis store that sends jobs. The journal and the counters travel with them."""

    publishes_unasked = True

    def __init__(self, alias: str) -> None:
        super().__init__(alias)
        self.tier = LocalTier(self.config.LOCAL_SIZE) if self.config.LOCAL_SIZE else None
        self.journal_key = f"{self.prefix}journal"
        self._topology: Topology | None = None
        self._discovering = threading.Lock()
        self._tried_at = 0.0
        self._no_scripts_until = self._no_journal_until = 0.0

    @property
    def topology(self) -> Topology:
        known = self._topology
        return self._discover() if known is None or known.obsolete else known

    def _discover(self) -> Topology:
        # One thread at a time, or each would have a pool of its own.
        arrived = monotonic()
        if not self._discovering.acquire(timeout=DISCOVERY_TIMEOUTS * self.config.SOCKET_TIMEOUT):
            raise Crowded("another thread is still connecting.")
        try:
            if (known := self._topology) is not None and not known.obsolete:
                return known
            if self._tried_at > arrived:
                raise Crowded("another thread has just failed to connect.")
            try:
                found = discover(self.alias, f"{self.prefix}incarnation", self._moved)
            finally:
                self._tried_at = monotonic()
            if known is not None:
                self._moved()
                self._empty_tier()
            self.spread, self._topology = 1 if found.single else SPREAD, found
            return found
        finally:
            self._discovering.release()

    def _moved(self) -> None:
        self.moves += 1
        self.distrust()
        if self._topology is not None and not self._topology.single:
            self._topology.doubt()

    def failed(self, error: Exception) -> None:
        super().failed(error)
        if isinstance(error, ErrorReply) and error.code in CLUSTER_ERRORS and self._topology is not None:
            self._topology.doubt()

    def exact_spread(self) -> int:
        if self._topology is None or self._topology.obsolete:
            self._connect()
        return self.spread

    @guarded(urgent=True)
    def _connect(self) -> Topology:
        return self.topology

    def _may_script(self) -> bool:
        return monotonic() >= self._no_scripts_until and not self.topology.opaque

    def _scripts_ran(self, replies: list[Reply]) -> bool:
        """False if the server will not run them, so that ordinary commands must do their work."""
        for reply in replies:
            error = reply[0]
            if type(error) is ErrorReply and error.is_refusal:
                # Some services take any keys in an MGET and not in a script. A real cluster takes neither.
                if error.code == "CROSSSLOT" and self.topology.single and survey(self.topology.node):
                    raise error
                warn("The cache %r refused a script, so slower commands are used. %s", self.alias, error)
                self._no_scripts_until = self._no_journal_until = monotonic() + REFUSAL_SECONDS
                self._empty_tier()
                return False
            checked(reply)
        return True

    def _empty_tier(self) -> None:
        if self.tier is not None:
            self.tier.catch_up(self.tier.clock, monotonic(), None, None)

    def _run(self, jobs: list[Job], urgent: bool = False) -> list[Reply]:
        """Run jobs, and let the counters ride along now and then."""
        if monotonic() < self.publish_at:
            return self.topology.run(jobs, urgent)
        self.publish_at = monotonic() + PUBLISH_INTERVAL
        with publishing(self.alias) as counts:
            return self._run_with_counts(jobs, counts, urgent)

    def _run_with_counts(self, jobs: list[Job], counts: dict[str, int], urgent: bool) -> list[Reply]:
        """Takes out of `counts` those that a full server did not add."""
        key = self.totals_key
        replies = self.topology.run(
            [*jobs, *((key, (b"HINCRBY", key, *each)) for each in counts.items())], urgent
        )
        if counts and _is_wrong_type(replies[-1]):
            # The generic store keeps its totals in a string, and writes no journal. A process of
            # release 0.1.0 uses it for django-valkey, and may still be running.
            self._no_journal_until = monotonic() + REFUSAL_SECONDS
            self._empty_tier()
            self.topology.run([(key, (b"DEL", key))])
        for name, (reply, _) in zip(list(counts), replies[len(jobs) :], strict=True):
            if type(reply) is ErrorReply and reply.is_out_of_memory:
                del counts[name]
        return replies[: len(jobs)]

    def _run_caught_up(self, jobs: list[Job], urgent: bool = False) -> tuple[list[Reply], Ticket | None]:
        """Run jobs, and catch the local tier up in the same round trip."""
        tier = self.tier
        if tier is None or not (topology := self.topology).single:
            return self._run(jobs, urgent), None
        ticket, position, started = tier.clock, tier.position, monotonic()
        if started < self._no_journal_until or topology.opaque:
            return self._run(jobs, urgent), None
        # The journal goes first: whatever it does not report happens after the jobs began.
        first, *replies = self._run([("", journal.question(self.journal_key, position)), *jobs], urgent)
        if type(first[0]) is ErrorReply and first[0].is_refusal:
            warn(
                "The cache %r refused to read the journal, so there is no local tier. %s",
                self.alias,
                first[0],
            )
            self._no_journal_until = started + REFUSAL_SECONDS
        return replies, tier.catch_up(ticket, started, *journal.answer(position, *first))

    def _run_after_query(self, jobs: list[Job], urgent: bool = False) -> list[Reply]:
        """In a scope, the next read would have to catch up because of that query, so do it now."""
        ahead = current_scope.get() is not None and self.tier is not None and self.tier.used
        return self._run_caught_up(jobs, urgent)[0] if ahead else self._run(jobs, urgent)

    @guarded(patient=True)
    def add_totals(self, counts: dict[str, int]) -> None:
        self._run_with_counts([], counts, False)

    @guarded(patient=True)
    def totals(self) -> dict[str, int]:
        (reply,) = self._run([(self.totals_key, (b"HGETALL", self.totals_key))])
        flat = [] if _is_wrong_type(reply) else checked(reply)
        return {name.decode(): int(amount) for name, amount in zip(flat[::2], flat[1::2], strict=True)}


def _is_wrong_type(reply: Reply) -> bool:
    return type(reply[0]) is ErrorReply and reply[0].code == "WRONGTYPE"
