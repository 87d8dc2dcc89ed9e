"""What each worker does until it is stopped or killed."""

import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import cycle, islice
from pathlib import Path
from random import Random
from time import monotonic, sleep

from django.conf import settings

from autocache_refs.support.resets import reset
from torture import following
from torture.caches import CACHES
from torture.database import Database
from torture.history import LOCAL_MAX_LAG, Log
from torture.lure import Lure
from torture.probe import Board, Probe
from torture.reads import Reads
from torture.writes import MAX_WRITES, Writes

MAX_BURSTS = 100_000_000
MAX_POLLS = 10_000
# A watcher moves on to other rows after this many queries.
MAX_QUERIES = 8
MAX_PAUSE_BETWEEN_WRITES = 0.25


@dataclass(frozen=True)
class Job:
    cache: str
    seed: int
    folder: Path
    database: Database
    deadline: float
    parent: int
    lure: Lure = field(default_factory=Lure.shared)


def work(job: Job, role: str, number: int, board: Board) -> None:
    random, process = Random(f"{job.seed} {role} {number}"), os.getpid()
    if role == "follower":
        return following.follow(job.folder, board, _rounds(job, board, MAX_BURSTS))
    if role == "outsider":
        log, rounds = Log(job.folder, "writes", process), _rounds(job, board, MAX_WRITES)
        return following.write_from_outside(job.database, job.lure, log, random, number, rounds)
    return _be_the_site(job, role, number, board, random)


def _be_the_site(job: Job, role: str, number: int, board: Board, random: Random) -> None:
    process = os.getpid()
    probe = Probe(board, Log(job.folder, "writes", process), job.database, random)
    # The local tier would otherwise shield the shared one from nearly every read.
    if number % 3 == 0 and role != "watcher":
        settings.AUTOCACHE = {**settings.AUTOCACHE, "LOCAL_SIZE": 0}
        reset()
    cache = CACHES[job.cache](probe)
    reads = Reads(
        cache, board, Log(job.folder, "reads", process), random, job.lure if role == "reader" else None
    )
    if role != "writer":
        for _ in _rounds(job, board, MAX_BURSTS):
            (_read if role == "reader" else _watch)(reads, random)
        return
    writes = Writes(cache, probe, number)
    for _ in _rounds(job, board, MAX_WRITES):
        if job.lure.quiet:
            sleep(0.05)
            continue
        called = job.lure.pause(random.uniform(0, MAX_PAUSE_BETWEEN_WRITES))
        with reads.scope() if random.random() < 0.5 else nullcontext():
            reads.record(*reads.choose())
            writes.at_random(called)
            job.lure.writes += bool(called)
            # No limit excuses a process from seeing its own write.
            reads.record(reads.book, writes.book)
            reads.record(reads.books_of_author, writes.author)


def _rounds(job: Job, board: Board, limit: int) -> Iterator[None]:
    for _ in range(limit):
        if board.stop or monotonic() > job.deadline or os.getppid() != job.parent:
            return
        yield


def _read(reads: Reads, random: Random) -> None:
    polls = random.random() < 0.25
    with reads.scope() if random.random() < (0.75 if polls else 0.5) else nullcontext():
        if polls:
            _poll(reads, random)
        else:
            for _ in range(random.randint(1, 30)):
                reads.record(*reads.choose())


def _watch(reads: Reads, random: Random) -> None:
    """As fast as the local tier answers, so that even a short stale moment is read."""
    kind, queries = random.choice(["rows", "rows", "functions"]), reads.queries + MAX_QUERIES
    chosen = [reads.choose(kind) for _ in range(3)]
    with reads.scope():
        for each in islice(cycle(chosen), MAX_POLLS):
            reads.record(*each)
            if reads.queries > queries:
                sleep(0.02)  # the cache may be out of use, and then the others need the time more
                break


def _poll(reads: Reads, random: Random) -> None:
    """A miss renews a scope, so only one that keeps to a few rows can fall as far behind as it may."""
    kind = reads.choose()[2]
    chosen, until = [reads.choose(kind) for _ in range(4)], monotonic() + 3 * LOCAL_MAX_LAG
    for _ in range(MAX_POLLS):
        reads.record(*random.choice(chosen))
        if monotonic() > until:
            break
        if random.random() < 0.0001:
            sleep(random.uniform(0, 1.5 * LOCAL_MAX_LAG))
