"""A writer that Django knows nothing of, and the follower that has to notice it."""

import os
import threading
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from random import Random
from time import monotonic, sleep
from typing import Any

from autocache_refs.operations.following import service
from autocache_refs.operations.following.backlog import Backlog
from autocache_refs.operations.following.caches import Cache
from autocache_refs.operations.following.follower import Follower
from autocache_refs.operations.following.heartbeat import Beat
from torture.database import Database
from torture.history import Log, Progress, Write
from torture.lure import Lure, book_for
from torture.models import AUTHORS, BOOKS, TAGS, new_tokens
from torture.probe import Board
from torture.writes import MAX_WRITES

_LINKS = "torture_book_tags"
_EDIT = "UPDATE torture_book SET token = %(token)s WHERE id = %(book)s"
_MOVE = "UPDATE torture_book SET token = %(token)s, author_id = %(author)s WHERE id = %(book)s"
_DELETE = [f"DELETE FROM {_LINKS} WHERE book_id = %(book)s", "DELETE FROM torture_book WHERE id = %(book)s"]
_INSERT = (
    "INSERT INTO torture_book (id, author_id, token) VALUES (%(book)s, %(author)s, %(token)s) "
    "ON CONFLICT DO NOTHING"
)
# Each kind's statements and weight.
KINDS = {
    "edit": ([_EDIT], 6),
    "move": ([_MOVE], 8),
    "edit an author": (["UPDATE torture_author SET token = %(token)s WHERE id = %(author)s"], 3),
    "edit a tag": (["UPDATE torture_tag SET token = %(token)s WHERE id = %(tag)s"], 1),
    "edit by filter": (["UPDATE torture_book SET token = %(token)s WHERE author_id = %(author)s"], 1),
    "delete": (_DELETE, 2),
    "insert": ([_INSERT], 6),
    "recreate": ([*_DELETE, _INSERT], 1),
    "link": ([f"INSERT INTO {_LINKS} (book_id, tag_id) VALUES (%(book)s, %(tag)s)"], 3),
    "unlink": ([f"DELETE FROM {_LINKS} WHERE book_id = %(book)s"], 1),
    "rollback": ([_MOVE, "SELECT 1 / 0"], 1),
}


def write_from_outside(
    database: Database, lure: Lure, log: Log, random: Random, worker: int, rounds: Iterator[None]
) -> None:
    import psycopg

    ids, tokens = count(worker * MAX_WRITES + 1), new_tokens(worker, random)
    with database.connect() as connection:
        connection.execute("SET lock_timeout = 500")
        for _ in rounds:
            (kind,) = random.choices(list(KINDS), [weight for _, weight in KINDS.values()])
            values = {"book": random.choice(BOOKS), "author": random.choice(AUTHORS)}
            values |= {"tag": random.choice(TAGS), "token": next(tokens)}
            if called := lure.pause(random.uniform(0, 0.2)):
                books = connection.execute("SELECT id FROM torture_book WHERE author_id = %s", [called])
                values["book"] = book_for(called, [pk for (pk,) in books], random)
            write = Write(next(ids), os.getpid(), f"outside {kind}", monotonic(), outside=True)
            database.announce(connection, write.id)
            try:
                with connection.transaction():
                    for statement in KINDS[kind][0]:
                        connection.execute(statement, values)
                    write.xid = int(connection.execute("SELECT pg_current_xact_id()::text").fetchone()[0])
                    write.committing = monotonic()
            except (psycopg.IntegrityError, psycopg.OperationalError, psycopg.DataError):
                pass  # the database's log says who won
            write.returned = monotonic()
            log.add(vars(write))
            lure.writes += bool(called)


def follow(folder: Path, board: Board, rounds: Iterator[None]) -> None:
    _log_progress(Log(folder, "progress", os.getpid()), board)
    stopping = threading.Event()

    def stop_with_the_others() -> None:
        for _ in rounds:
            sleep(0.05)
        stopping.set()

    threading.Thread(target=stop_with_the_others, daemon=True).start()
    service.follow(lambda line: None, stopping)


def _log_progress(log: Log, board: Board) -> None:
    """The checker holds the follower to what it claims to have done, which is stricter than its lease."""
    deliver, renew = Follower._deliver, Cache.renew

    def logged_deliver(follower: Follower, backlog: Backlog) -> None:
        before = set(backlog.waiting)
        deliver(follower, backlog)
        if (done := before - backlog.waiting.keys()) and not any(each.owed for each in follower.caches):
            log.add(Progress(monotonic(), sorted(done)))

    def logged_renew(cache: Cache, beat: Beat) -> bool:
        if renewed := renew(cache, beat):
            log.add(Progress(monotonic(), [], beat.began))
            board.leased_at = monotonic()
        return renewed

    wrapped: Any = logged_deliver, logged_renew
    Follower._deliver, Cache.renew = wrapped  # type: ignore[method-assign]
