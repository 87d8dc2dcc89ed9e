"""What unchanged code reads: automatic queries, and the functions and pages that are made of them."""

import json
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

from django.http import HttpRequest, HttpResponse
from django.test import RequestFactory

from autocache_refs import cached
from autocache_refs.middleware import PageCacheMiddleware
from torture.models import AUTHORS, BOOKS, MARK, TAGS, Author, Book, Tag, handle_of

SLICE = 2


class Answer(NamedTuple):
    """The fields of a `Read` that say what it saw."""

    seen: dict[str, str | None]
    listing: str | None = None
    size: int | None = None
    last: int | None = None


# A read, the pks to ask it for, some of which never exist, and a weight.
Kind = tuple[Callable[[int], Answer], range, int]


def value_of(row: Any) -> str | None:
    if row is None:
        return None
    return f"{row.token}/{row.author_id or 0}" if isinstance(row, Book) else str(row.token)


def _cells(books: Iterable[Book], author: int) -> dict[str, str | None]:
    """With the parent that was asked for, so that another's child matches no version."""
    return {f"book:{book.pk}": f"{book.token}/{author}" for book in books}


# Queries.


def by_pk(pk: int) -> Answer:
    return Answer({f"book:{pk}": value_of(Book.objects.filter(pk=pk).first())})


def by_pks(first: int) -> Answer:
    found = Book.objects.in_bulk(pks := range(first, first + 3))
    return Answer({f"book:{pk}": value_of(found.get(pk)) for pk in pks})


def by_unique_value(pk: int) -> Answer:
    return Answer({f"author:{pk}": value_of(Author.objects.filter(handle=handle_of(pk)).first())})


def by_foreign_key(pk: int) -> Answer:
    return Answer(_cells(Author(pk=pk).books.all(), pk), f"author:{pk}:books")


def filtered(pk: int) -> Answer:
    books = Book.objects.filter(author=pk, token__endswith=MARK)
    return Answer(_cells(books, pk), f"author:{pk}:books?marked")


def sliced(pk: int) -> Answer:
    books = list(Book.objects.filter(author=pk).order_by("pk")[:SLICE])
    return Answer(_cells(books, pk), f"author:{pk}:books", last=books[-1].pk if len(books) == SLICE else None)


def counted(pk: int) -> Answer:
    return Answer({}, f"author:{pk}:books", size=Book.objects.filter(author=pk).count())


def with_its_author(pk: int) -> Answer:
    book = Book.objects.select_related("author").filter(pk=pk).first()
    author = {f"author:{book.author_id}": value_of(book.author)} if book and book.author else {}
    return Answer({f"book:{pk}": value_of(book), **author})


def by_a_join(pk: int) -> Answer:
    return Answer(_cells(Book.objects.filter(author__handle=handle_of(pk)), pk), f"author:{pk}:books")


def through_links(pk: int) -> Answer:
    tags = list(Tag.objects.filter(books=pk))
    seen = {f"tag:{tag.pk}": value_of(tag) for tag in tags}
    return Answer(seen | {f"link:{pk}:{tag.pk}": "linked" for tag in tags}, f"book:{pk}:tags")


def whole_table(pk: int) -> Answer:
    tokens = dict(Tag.objects.values_list("pk", "token"))
    return Answer({f"tag:{each}": tokens.get(each) for each in TAGS})


QUERIES: list[Kind] = [
    (by_pk, range(1, BOOKS.stop + 1), 2),
    (by_pks, BOOKS[::4], 1),
    (by_unique_value, range(1, AUTHORS.stop + 1), 1),
    *((read, AUTHORS, 1) for read in (by_foreign_key, filtered, sliced, counted, by_a_join)),
    (with_its_author, BOOKS[:20], 1),
    (through_links, BOOKS[:10], 1),
    (whole_table, range(1), 1),
]

# Functions and pages. The outer ones depend on some rows only through the inner ones.


@cached
def shelf(pk: int) -> Answer:
    return by_foreign_key(pk)


@cached
def portrait(pk: int) -> Answer:
    found = Author.cache.get_many([pk])  # type: ignore[attr-defined]
    return Answer({f"author:{pk}": value_of(found.get(pk))})


@cached
def profile(pk: int) -> Answer:
    return Answer(portrait(pk).seen | shelf(pk).seen, f"author:{pk}:books")


def view(request: HttpRequest) -> HttpResponse:
    pk = int(request.path.strip("/"))
    answer, tag = profile(pk), TAGS[pk % len(TAGS)]
    seen = answer.seen | {f"tag:{tag}": value_of(Tag.objects.filter(pk=tag).first())}
    return HttpResponse(json.dumps([seen, answer.listing]))


_site = cache(lambda: PageCacheMiddleware(view))


def page(pk: int) -> Answer:
    return Answer(*json.loads(_site()(RequestFactory().get(f"/{pk}/")).content))


FUNCTIONS: list[Kind] = [(shelf, AUTHORS, 1), (portrait, AUTHORS, 1), (profile, AUTHORS, 2)]
PAGES: list[Kind] = [(page, AUTHORS, 3)]
