"""The reads that workers make, each logged with what it saw and where that came from."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from random import Random
from time import monotonic
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.db import connection

from torture.caches import Cache
from torture.history import DATABASE, LOCAL, SHARED, Log, Read
from torture.models import AUTHORS, BOOKS, TAGS, Author, Book, Tag, handle_of
from torture.probe import Board

# The cells that were seen, and the relation that was listed, if any.
Answer = tuple[dict[str, str | None], str | None]


def value_of(row: Any) -> str | None:
    if row is None:
        return None
    return f"{row.token}/{row.author_id or 0}" if isinstance(row, Book) else str(row.token)


def or_none(read: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        return read(*args, **kwargs)
    except ObjectDoesNotExist:
        return None


class Reads:
    def __init__(self, cache: Cache, board: Board, log: Log, random: Random) -> None:
        self.cache, self.board, self.log, self.random = cache, board, log, random
        self.process, self.queries = os.getpid(), 0
        self.since: float | None = None
        connection.execute_wrappers.append(self._on_query)
        # Each with the pks to ask for, some of which never exist, and a weight.
        kinds: list[tuple[Callable[[int], Answer], range, int]] = [
            (self.book, range(1, BOOKS.stop + 2), 8),
            (self.author, range(1, AUTHORS.stop + 1), 3),
            (self.author_by_handle, range(1, AUTHORS.stop + 1), 1),
            (self.author_of_book, AUTHORS, 1),
            (self.many_books, BOOKS, 2),
            (self.books_of_author, AUTHORS, 3),
            (self.tags_of_book, BOOKS[:10], 1),
            (self.books_of_tag, TAGS, 1),
        ]
        self.kinds = [(read, pks) for read, pks, weight in kinds for _ in range(weight)]

    def _on_query(self, execute: Any, *args: Any) -> Any:
        self.queries += 1
        if self.since is not None:
            self.since = monotonic()
        return execute(*args)

    @contextmanager
    def scope(self) -> Iterator[None]:
        self.since = monotonic()
        with self.cache.scope():
            yield
        self.since = None

    def choose(self) -> tuple[Callable[[int], Answer], int]:
        read, pks = self.random.choice(self.kinds)
        return read, self.random.choice(pks)

    def record(self, read: Callable[[int], Answer], pk: int) -> None:
        since, queries, (local, shared) = self.since, self.queries, self.cache.hits()
        start = monotonic()
        seen, listing = read(pk)
        end = monotonic()
        hits = self.cache.hits()
        sources = (
            LOCAL * (hits[0] > local) | SHARED * (hits[1] > shared) | DATABASE * (self.queries > queries)
        )
        self.log.add(Read(self.process, start, end, seen, sources, since, listing))
        self.board.reads += 1

    def book(self, pk: int) -> Answer:
        return {f"book:{pk}": value_of(or_none(self.cache.get, Book, pk=pk))}, None

    def author(self, pk: int) -> Answer:
        return {f"author:{pk}": value_of(or_none(self.cache.get, Author, pk=pk))}, None

    def author_by_handle(self, pk: int) -> Answer:
        return {f"author:{pk}": value_of(or_none(self.cache.get, Author, handle=handle_of(pk)))}, None

    def author_of_book(self, pk: int) -> Answer:
        author = or_none(self.cache.related, Book(pk=1, author_id=pk), "author")
        return {f"author:{pk}": value_of(author)}, None

    def many_books(self, first: int) -> Answer:
        pks = list(range(first, first + 4))
        found = self.cache.get_many(Book, pks)
        return {f"book:{pk}": value_of(found.get(pk)) for pk in pks}, None

    def books_of_author(self, pk: int) -> Answer:
        books = self.cache.related(Author(pk=pk), "books")
        # The parent that was asked for, so that another's child matches no version.
        return {f"book:{book.pk}": f"{book.token}/{pk}" for book in books}, f"author:{pk}:books"

    def tags_of_book(self, pk: int) -> Answer:
        tags = self.cache.related(Book(pk=pk), "tags")
        seen = {f"tag:{tag.pk}": value_of(tag) for tag in tags}
        return seen | {f"link:{pk}:{tag.pk}": "linked" for tag in tags}, f"book:{pk}:tags"

    def books_of_tag(self, pk: int) -> Answer:
        books = self.cache.related(Tag(pk=pk), "books")
        seen = {f"book:{book.pk}": value_of(book) for book in books}
        return seen | {f"link:{book.pk}:{pk}": "linked" for book in books}, f"tag:{pk}:books"
