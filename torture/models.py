"""Few rows, so that processes meet on them. Each statement stores a token that no other does."""

from collections.abc import Iterator
from itertools import count
from random import Random

from django.db import models

AUTHORS = range(1, 13)
BOOKS = range(1, 41)
TAGS = range(1, 9)
# Half of the tokens end in this, so that rows come to match a filter without changing their parent.
MARK = "x"


class Author(models.Model):
    handle = models.CharField(max_length=20, unique=True)
    token = models.CharField(max_length=40)


class Tag(models.Model):
    token = models.CharField(max_length=40)


class Book(models.Model):
    author = models.ForeignKey(Author, models.SET_NULL, null=True, related_name="books")
    tags = models.ManyToManyField(Tag, related_name="books")
    token = models.CharField(max_length=40)


def handle_of(pk: int) -> str:
    return f"author{pk}"


def new_tokens(worker: int, random: Random) -> Iterator[str]:
    return (f"{worker}.{number}{random.choice(['', MARK])}" for number in count())


def populate() -> None:
    Author.objects.bulk_create(Author(pk=pk, handle=handle_of(pk), token="first") for pk in AUTHORS)
    Tag.objects.bulk_create(Tag(pk=pk, token="first") for pk in TAGS)
    for pk in BOOKS:
        book = Book.objects.create(pk=pk, author_id=AUTHORS[pk % len(AUTHORS)], token="first")
        book.tags.add(TAGS[pk % len(TAGS)])
