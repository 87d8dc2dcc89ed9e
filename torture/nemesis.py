"""Deals out faults in a seeded order.

They come one after another, and a writer is killed only while its hold is in place or its
invalidation is recorded. So the double fault that the cache does not claim to survive is not dealt.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from random import Random
from time import monotonic, sleep
from typing import NamedTuple

from autocache_refs.operations.following.server import NAME
from autocache_refs.store.breaker import COOL_DOWN
from autocache_refs.support.conf import config
from torture.crew import Crew, Worker
from torture.history import LEASE, Fault
from torture.probe import Trap
from torture.server import RedisServer
from torture.waiting import RunFailed, wait_for

MAX_ROUNDS = 10_000
MAX_ATTEMPTS = 3
TRAP_SECONDS = 5


class Kind(NamedTuple):
    name: str
    deal: Callable[[Random], bool]  # whether it happened
    per_round: float = 1  # on average
    outage: bool = False
    loses_holds: bool = False


class Nemesis:
    def __init__(self, crew: Crew, redis: RedisServer, seed: int, only: str) -> None:
        self.crew, self.redis, self.random = crew, redis, Random(seed)
        self.faults: list[Fault] = []
        self.kinds = [
            Kind("writer killed anywhere in a write", self.kill_writer, 3),
            Kind("writer killed between hold and commit", self._trap("writer", Trap.BEFORE_COMMIT)),
            Kind("writer killed between commit and release", self._trap("writer", Trap.AFTER_COMMIT), 5),
            Kind("reader killed anywhere", self.kill_reader),
            Kind("reader killed in mid-fill", self._trap("reader", Trap.MID_FILL), 2),
            Kind("bursts of evictions", self.evict, 10, loses_holds=True),
            Kind("Redis paused, under the timeout", self.pause_briefly, 5),
            Kind("Redis paused, over the timeout", self.pause, outage=True),
            Kind("Redis restarted empty", self.restart_empty, outage=True, loses_holds=True),
            Kind("Redis restarted from an older snapshot", self.restart_older, outage=True, loses_holds=True),
        ]
        if crew.job.cache == "autocache":  # the naive cache records nothing, so it never gets to this point
            self.kinds.append(Kind("Redis paused and a writer killed after commit", self.both, outage=True))
        if crew.having("follower"):
            self.kinds += [
                Kind("follower killed and replaced at once", self.replace_follower, 2),
                Kind("follower killed for longer than its lease", self.kill_follower, 0.5),
                Kind("follower hung for longer than its lease", self.hang_follower, 0.5),
                Kind("follower cut off from the database", self.cut_off_follower),
            ]
        self.kinds = [kind for kind in self.kinds if only in kind.name]
        if not self.kinds:
            raise RunFailed(f"No fault has {only!r} in its name.")

    def run(self, reads: int, deadline: float) -> None:
        """Deal each kind once, then go on until enough has been read."""
        for round_ in range(MAX_ROUNDS):
            times = [int(kind.per_round + self.random.random()) if round_ else 1 for kind in self.kinds]
            deck = [kind for kind, number in zip(self.kinds, times, strict=True) for _ in range(number)]
            self.random.shuffle(deck)
            for kind in deck:
                if monotonic() > deadline or (round_ and self.crew.reads >= reads):
                    return
                self._deal(kind)

    def _deal(self, kind: Kind) -> None:
        # A generator of its own, so that what a fault draws cannot change the order of later ones.
        random = Random(self.random.random())
        for _ in range(MAX_ATTEMPTS):
            start = monotonic()
            happened = kind.deal(random)
            self.crew.replace_dead()
            if happened:
                self.faults.append(Fault(kind.name, start, monotonic(), kind.loses_holds))
                break
        self.crew.wait_for_lease()
        # Nothing stale can be served while the breakers are open, so wait for them to close.
        sleep(random.uniform(0.2, 0.6) + (COOL_DOWN if kind.outage else 0))

    def _victim(self, role: str, random: Random) -> Worker:
        # The oldest is spared, so that one local tier and one ledger live through everything.
        return random.choice(self.crew.having(role)[1:])

    def _trap(self, role: str, trap: Trap) -> Callable[[Random], bool]:
        def deal(random: Random) -> bool:
            victim = self._victim(role, random)
            victim.board.armed_at, victim.board.trap = monotonic(), trap
            wait_for(victim.has_ended, TRAP_SECONDS)
            victim.board.trap = Trap.NONE
            return wait_for(victim.has_ended, 0.2)

        return deal

    def kill_writer(self, random: Random) -> bool:
        victim, began = self._victim("writer", random), monotonic()

        def strike() -> bool:
            if victim.board.writing_since < began:
                return False
            sleep(random.uniform(0, 0.005))
            victim.freeze()  # so that it cannot move on between the look and the kill
            fair = victim.board.writing_since > began and not victim.board.unprotected
            victim.send(signal.SIGKILL if fair else signal.SIGCONT)
            return bool(fair)

        return wait_for(strike, TRAP_SECONDS, 0.001) and wait_for(victim.has_ended, 20)

    def kill_reader(self, random: Random) -> bool:
        victim = self._victim("reader", random)
        victim.send(signal.SIGKILL)
        return wait_for(victim.has_ended, 20)

    def replace_follower(self, random: Random) -> bool:
        (victim,) = self.crew.having("follower")
        victim.send(signal.SIGKILL)
        return wait_for(victim.has_ended, 20)

    def kill_follower(self, random: Random) -> bool:
        """Django's writers rest meanwhile, or they would invalidate whatever it missed."""
        self.crew.job.lure.quiet = True
        killed = self.replace_follower(random)
        sleep(LEASE + random.uniform(0.8, 1.5))
        self.crew.job.lure.quiet = False
        return killed

    def hang_follower(self, random: Random) -> bool:
        """Sometimes for so long that the server drops its slot."""
        with self._unnoticed_by(self.crew.having("follower")):
            sleep(LEASE + random.uniform(0.5, 2))
        return True

    def cut_off_follower(self, random: Random) -> bool:
        theirs = f"SELECT pid FROM pg_stat_activity WHERE application_name = '{NAME}' ORDER BY backend_start"
        database = self.crew.job.database
        pids = database.query(theirs)
        return bool(pids and database.query(f"SELECT pg_terminate_backend({random.choice(pids)[0]})")[0][0])

    def evict(self, random: Random) -> bool:
        share, evicted = random.choice([0.02, 0.1, 0.5]), 0
        for _ in range(10):
            evicted += self.redis.evict(share, random)
            sleep(0.02)
        return evicted > 0

    @contextmanager
    def _unnoticed_by(self, workers: list[Worker]) -> Iterator[None]:
        """A process that sleeps through an outage goes on trusting the cache, which is the harder case."""
        for worker in workers:
            worker.freeze()
        yield
        for worker in workers:
            worker.send(signal.SIGCONT)

    def _some_readers(self, random: Random) -> list[Worker]:
        return [worker for worker in self.crew.having("reader") if random.random() < 0.5]

    @contextmanager
    def _paused(self) -> Iterator[None]:
        self.redis.pause()
        yield
        self.redis.resume()

    def pause_briefly(self, random: Random) -> bool:
        with self._paused():
            sleep(config().SOCKET_TIMEOUT * random.uniform(0.1, 0.6))
        return True

    def pause(self, random: Random) -> bool:
        with self._unnoticed_by(self._some_readers(random)), self._paused():
            sleep(config().SOCKET_TIMEOUT * random.uniform(1.5, 4))
        return True

    def both(self, random: Random) -> bool:
        with self._unnoticed_by(self._some_readers(random)), self._paused():
            return self._trap("writer", Trap.AFTER_RECORDED_COMMIT)(random)

    def restart_empty(self, random: Random) -> bool:
        self.redis.discard_snapshot()
        return self._restart(random)

    def restart_older(self, random: Random) -> bool:
        self.redis.take_snapshot()
        sleep(random.uniform(0.3, 0.8))  # for writes that the snapshot will not know of
        return self._restart(random)

    def _restart(self, random: Random) -> bool:
        with self._unnoticed_by(random.choice([list(self.crew.active), self._some_readers(random)])):
            self.redis.kill()
            sleep(random.uniform(0, 0.3))
            self.redis.start()
        return True
