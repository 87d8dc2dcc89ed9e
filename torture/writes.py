"""The writes that workers make. Each changes the database in at most one commit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from time import monotonic

from django.db import IntegrityError, OperationalError, connection, transaction

from autocache_refs import bypass
from torture.answers import value_of
from torture.caches import Cache
from torture.history import Write
from torture.lure import book_for
from torture.models import AUTHORS, BOOKS, TAGS, Author, Book, Tag, handle_of, new_tokens
from torture.probe import Probe, Trap
from torture.reads import or_none

MAX_WRITES = 1_000_000
# Those that invalidate a whole table are rare, or they would hide the mistakes of the others.
WEIGHTS = {
    "save": 20,
    "update_by_pk": 12,
    "move": 12,
    "update_by_filter": 2,
    "raw_sql": 2,
    "bulk_update": 3,
    "bulk_create": 3,
    "link": 12,
    "delete": 5,
    "recreate": 4,
    "transaction": 8,
    "savepoint": 8,
    "rollback": 8,
}


class Abandon(Exception):
    pass


class Writes:
    def __init__(self, cache: Cache, probe: Probe, worker: int) -> None:
        self.cache, self.probe, self.random = cache, probe, probe.random
        self.ids, self.tokens = count(worker * MAX_WRITES + 1), new_tokens(worker, self.random)
        self.book = self.author = 0

    def at_random(self, called: int) -> None:
        (kind,) = self.random.choices(list(WEIGHTS), list(WEIGHTS.values()))
        if self.probe.board.trap == Trap.AFTER_RECORDED_COMMIT:
            kind = "transaction"  # only these can record an invalidation before they commit
        self.book, self.author, id_ = self.random.choice(BOOKS), self.random.choice(AUTHORS), next(self.ids)
        if called:
            with bypass():
                books = list(Book.objects.filter(author=called).values_list("pk", flat=True))
            self.book = book_for(called, books, self.random)
        connection.ensure_connection()
        self.probe.database.announce(connection.connection, id_)
        self.probe.begin(Write(id_, os.getpid(), kind, monotonic()))
        # Writers collide, and refer to rows that others delete. The database's log says who won.
        with suppress(IntegrityError, OperationalError):
            getattr(self, kind)()
        self.probe.end()

    def token(self) -> str:
        return next(self.tokens)

    def save(self) -> None:
        book = Book(pk=self.book, author_id=self.author, token=self.token())
        author = Author(pk=self.author, handle=handle_of(self.author), token=self.token())
        tag = Tag(pk=self.random.choice(TAGS), token=self.token())
        self.random.choice([book, book, book, author, author, tag]).save()

    def update_by_pk(self) -> None:
        Book.objects.filter(pk=self.book).update(token=self.token())

    def move(self) -> None:
        Book.objects.filter(pk=self.book).update(author_id=self.author, token=self.token())

    def update_by_filter(self) -> None:
        Book.objects.filter(author_id=self.author).update(token=self.token())

    def raw_sql(self) -> None:
        table, pk = self.random.choice([("torture_book", self.book), ("torture_author", self.author)])
        with connection.cursor() as cursor:
            cursor.execute(f"UPDATE {table} SET token = %s WHERE id = %s", [self.token(), pk])

    def _some_books(self) -> list[Book]:
        pks = sorted({self.book, *self.random.sample(BOOKS, 3)})
        return [Book(pk=pk, author_id=self.random.choice(AUTHORS), token=self.token()) for pk in pks]

    def bulk_update(self) -> None:
        Book.objects.bulk_update(self._some_books(), self.random.choice([["token"], ["token", "author"]]))

    def bulk_create(self) -> None:
        Book.objects.bulk_create(self._some_books(), ignore_conflicts=True)

    def link(self) -> None:
        tags, book = self.random.sample(TAGS, 2), Book(pk=self.book)
        match self.random.randrange(4):
            case 0:
                book.tags.add(tags[0])
            case 1:
                book.tags.remove(*tags)
            case 2:
                book.tags.set(tags[:1])
            case _:
                Tag(pk=tags[0]).books.add(self.book)

    def delete(self) -> None:
        model, pk = (Author, self.author) if self.random.random() < 0.2 else (Book, self.book)
        model.objects.filter(pk=pk).delete()

    def recreate(self) -> None:
        with self._atomic():
            Book.objects.filter(pk=self.book).delete()
            Book.objects.create(pk=self.book, author_id=self.author, token=self.token())

    def transaction(self) -> None:
        with self._atomic():
            self._edit_and_read_back()
            self.random.choice([self.link, self.bulk_create, self.update_by_pk])()

    def savepoint(self) -> None:
        with self._atomic():
            locked = self._edit_and_read_back()
            with suppress(Abandon), transaction.atomic():
                self._edit_and_read_back()
                self.random.choice([self.link, self.delete])()
                raise Abandon
            if locked:
                self._read_back()

    def rollback(self) -> None:
        with suppress(Abandon), transaction.atomic():
            self._edit_and_read_back()
            self.random.choice([self.link, self.delete, self.raw_sql])()
            # Only a chance to leak what is about to be undone. Other processes' reads would show it.
            or_none(self.cache.get, Book, pk=self.book)
            self.cache.related(Book(pk=self.book), "tags")
            raise Abandon

    @contextmanager
    def _atomic(self) -> Iterator[None]:
        with transaction.atomic():
            yield
            self.probe.note(committing=monotonic())

    def _edit_and_read_back(self) -> bool:
        locked = Book.objects.filter(pk=self.book).update(author_id=self.author, token=self.token())
        if locked:
            self._read_back()
        return bool(locked)

    def _read_back(self) -> None:
        """This transaction has the row locked, so the ORM's answer is the only right one."""
        write = self.probe.write
        assert write is not None
        row = or_none(self.cache.get, Book, pk=self.book)
        listed = {book.pk: book for book in self.cache.related(Author(pk=self.author), "books")}
        queried = {book.pk: book for book in Book.objects.filter(author=self.author)}
        with bypass():
            expected = value_of(Book.objects.get(pk=self.book))
        for seen in map(value_of, (row, listed.get(self.book), queried.get(self.book))):
            write.own_reads += 1
            if seen != expected:
                write.own_reads_wrong.append(f"book:{self.book} was {expected}, and was read as {seen}")
