"""The reads that workers make, each logged with what it saw and where that came from."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from random import Random
from time import monotonic, sleep
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.db import connection

from torture.answers import Answer, Kind, value_of
from torture.caches import Cache
from torture.history import DATABASE, LOCAL, LOCAL_MAX_LAG, SHARED, Log, Read
from torture.lure import Lure
from torture.models import AUTHORS, BOOKS, TAGS, Author, Book, Tag, handle_of
from torture.probe import Board

LURE_EVERY = 0.25


def or_none(read: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        return read(*args, **kwargs)
    except ObjectDoesNotExist:
        return None


class Reads:
    def __init__(self, cache: Cache, board: Board, log: Log, random: Random, lure: Lure | None) -> None:
        self.cache, self.board, self.log, self.random = cache, board, log, random
        self.process, self.queries = os.getpid(), 0
        self.since: float | None = None
        self.lure, self.lure_at, self.asked, self.lured = lure, 0.0, 0, False
        connection.execute_wrappers.append(self._on_query)
        rows: list[Kind] = [
            (self.book, range(1, BOOKS.stop + 2), 8),
            (self.author, range(1, AUTHORS.stop + 1), 3),
            (self.author_by_handle, range(1, AUTHORS.stop + 1), 1),
            (self.author_of_book, AUTHORS, 1),
            (self.many_books, BOOKS, 2),
            (self.books_of_author, AUTHORS, 3),
            (self.tags_of_book, BOOKS[:10], 1),
            (self.books_of_tag, TAGS, 1),
        ]
        self.kinds = [
            (read, pks, name)
            for name, kinds in {"rows": rows, **cache.further_reads}.items()
            for read, pks, weight in kinds
            for _ in range(weight)
        ]

    def _on_query(self, execute: Any, *args: Any) -> Any:
        self.queries += 1
        if self.since is not None:
            self.since = monotonic()
        result = execute(*args)
        if self.lure is not None and monotonic() > self.lure_at and self.random.random() < 0.3:
            self.lure.call(self.asked)  # the fill may have more to ask, and stamps to take
            self.lured, self.lure_at = True, monotonic() + self.random.uniform(0, 2 * LURE_EVERY)
        return result

    @contextmanager
    def scope(self) -> Iterator[None]:
        self.since = monotonic()
        with self.cache.scope():
            yield
        self.since = None

    def choose(self, like: str | None = None) -> tuple[Callable[[int], Answer], int, str]:
        read, pks, kind = self.random.choice([each for each in self.kinds if like in (None, each[2])])
        return read, self.random.choice(pks), kind

    def record(self, read: Callable[[int], Answer], pk: int, kind: str = "rows") -> None:
        self.asked = pk
        since, queries, (local, shared) = self.since, self.queries, self.cache.hits()
        start = monotonic()
        seen, *about_list = read(pk)
        end = monotonic()
        hits = self.cache.hits()
        sources = (
            LOCAL * (hits[0] > local) | SHARED * (hits[1] > shared) | DATABASE * (self.queries > queries)
        )
        self.log.add(Read(self.process, start, end, seen, sources, since, *about_list, kind))
        self.board.reads += 1
        if self.lured:  # look at what was stored, before another write hides it
            self.lured, self.lure_at = False, max(self.lure_at, end + 2 * LOCAL_MAX_LAG)
            for pause in (0, 0.03):
                sleep(pause)
                self.record(read, pk, kind)

    def book(self, pk: int) -> Answer:
        return Answer({f"book:{pk}": value_of(or_none(self.cache.get, Book, pk=pk))})

    def author(self, pk: int) -> Answer:
        return Answer({f"author:{pk}": value_of(or_none(self.cache.get, Author, pk=pk))})

    def author_by_handle(self, pk: int) -> Answer:
        return Answer({f"author:{pk}": value_of(or_none(self.cache.get, Author, handle=handle_of(pk)))})

    def author_of_book(self, pk: int) -> Answer:
        author = or_none(self.cache.related, Book(pk=1, author_id=pk), "author")
        return Answer({f"author:{pk}": value_of(author)})

    def many_books(self, first: int) -> Answer:
        pks = list(range(first, first + 4))
        found = self.cache.get_many(Book, pks)
        return Answer({f"book:{pk}": value_of(found.get(pk)) for pk in pks})

    def books_of_author(self, pk: int) -> Answer:
        books = self.cache.related(Author(pk=pk), "books")
        # The parent that was asked for, so that another's child matches no version.
        return Answer({f"book:{book.pk}": f"{book.token}/{pk}" for book in books}, f"author:{pk}:books")

    def tags_of_book(self, pk: int) -> Answer:
        tags = self.cache.related(Book(pk=pk), "tags")
        seen = {f"tag:{tag.pk}": value_of(tag) for tag in tags}
        return Answer(seen | {f"link:{pk}:{tag.pk}": "linked" for tag in tags}, f"book:{pk}:tags")

    def books_of_tag(self, pk: int) -> Answer:
        books = self.cache.related(Tag(pk=pk), "books")
        seen = {f"book:{book.pk}": value_of(book) for book in books}
        return Answer(seen | {f"link:{book.pk}:{pk}": "linked" for book in books}, f"tag:{pk}:books")
