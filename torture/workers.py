"""What a reader and a writer do until they are stopped or killed."""

import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from random import Random
from time import monotonic, sleep

from django.conf import settings

from autocache_refs.support.resets import reset
from torture.caches import CACHES
from torture.database import Database
from torture.history import LOCAL_MAX_LAG, Log
from torture.probe import Board, Probe
from torture.reads import Reads
from torture.writes import MAX_WRITES, Writes

MAX_BURSTS = 100_000_000
MAX_POLLS = 2000
MAX_PAUSE_BETWEEN_WRITES = 0.25


@dataclass(frozen=True)
class Job:
    cache: str
    seed: int
    folder: Path
    database: Database
    deadline: float
    parent: int


def work(job: Job, role: str, number: int, board: Board) -> None:
    random, process = Random(f"{job.seed} {role} {number}"), os.getpid()
    probe = Probe(board, Log(job.folder, "writes", process), job.database, random)
    if number % 3 == 0:  # the local tier would otherwise shield the shared one from nearly every read
        settings.AUTOCACHE = {**settings.AUTOCACHE, "LOCAL_SIZE": 0}
        reset()
    cache = CACHES[job.cache](probe)
    reads = Reads(cache, board, Log(job.folder, "reads", process), random)
    if role == "reader":
        for _ in _rounds(job, board, MAX_BURSTS):
            _read(reads, random)
        return
    writes = Writes(cache, probe, number)
    for _ in _rounds(job, board, MAX_WRITES):
        with reads.scope() if random.random() < 0.5 else nullcontext():
            reads.record(*reads.choose())
            writes.at_random()
            # No limit excuses a process from seeing its own write.
            reads.record(reads.book, writes.book)
            reads.record(reads.books_of_author, writes.author)
        sleep(random.uniform(0, MAX_PAUSE_BETWEEN_WRITES))


def _rounds(job: Job, board: Board, limit: int) -> Iterator[None]:
    for _ in range(limit):
        if board.stop or monotonic() > job.deadline or os.getppid() != job.parent:
            return
        yield


def _read(reads: Reads, random: Random) -> None:
    with reads.scope() if random.random() < 0.5 else nullcontext():
        if random.random() < 0.4:
            _poll(reads, random)
        else:
            for _ in range(random.randint(1, 30)):
                reads.record(*reads.choose())


def _poll(reads: Reads, random: Random) -> None:
    """A miss renews a scope, so only one that keeps to a few rows can fall as far behind as it may."""
    chosen, until = [reads.choose() for _ in range(4)], monotonic() + 3 * LOCAL_MAX_LAG
    for _ in range(MAX_POLLS):
        reads.record(*random.choice(chosen))
        if monotonic() > until:
            break
        if random.random() < 0.001:
            sleep(random.uniform(0, 1.5 * LOCAL_MAX_LAG))
