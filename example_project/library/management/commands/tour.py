from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.management.base import BaseCommand, CommandError
from django.db import connection
from django.db.models import F
from django.test import Client, override_settings
from django.urls import reverse
from django.utils.html import escape

from example_project.library.models import Book
from example_project.query_count import HEADER

COLUMNS = ["no cache", "cold", "warm", "edit", "bulk", "warm again"]


@contextmanager
def retitled(book: Book) -> Iterator[None]:
    original = book.title
    book.title = f"{original[:150]} (revised)"
    book.save(update_fields=["title"])
    try:
        yield
    finally:
        book.title = original
        book.save(update_fields=["title"])


@contextmanager
def restocked() -> Iterator[None]:
    Book.objects.update(copies=F("copies") + 1)
    try:
        yield
    finally:
        Book.objects.update(copies=F("copies") - 1)


class Command(BaseCommand):
    help = "Loads the site's pages around some edits, prints their query counts, and undoes the edits."

    def handle(self, *args: Any, **options: Any) -> None:
        book = Book.objects.first()
        other = Book.objects.exclude(author=book.author).first() if book else None
        if book is None or other is None:
            raise CommandError("The tour needs books by two authors. Run `manage.py seed_library`.")
        self.client = Client(headers={"host": "localhost"})
        paths = [
            reverse("books"),
            book.get_absolute_url(),
            other.get_absolute_url(),
            reverse("people"),
            book.author.get_absolute_url(),
            reverse("authorship"),
            reverse("figures"),
            reverse("catalogue"),
        ]

        backend = settings.CACHES["default"]["BACKEND"].rpartition(".")[2]
        cache = backend if settings.AUTOCACHE["ENABLED"] else "the cache off"
        title = f"SQL queries for each page, on {connection.display_name} with {cache}"
        self.stdout.write(f"\n{self.style.MIGRATE_HEADING(title)}\n\n")
        width = max(map(len, paths))
        self.write_row(" " * width, COLUMNS)
        for path in paths:
            self.write_row(path.ljust(width), self.measure(path, book))
        self.stdout.write(
            "\n  cold  with nothing cached; warm is the load after that"
            f"\n  edit  after save() changed the title of {book.title!r}"
            "\n  bulk  after one update() added a copy of every book"
            "\n\nThe book's page showed each edit at once. The edits have been undone.\n"
        )
        self.compare(reverse("figures"))
        if cache == "FileBasedCache":
            self.stdout.write("The file cache was chosen to need no server. For speed, set REDIS_URL.")
        self.stdout.write("")

    def measure(self, path: str, book: Book) -> list[str]:
        """One count for each of COLUMNS."""
        counts = [self.count(f"{path}?cache=off")]
        for model in apps.get_models():
            if hasattr(model, "cache"):
                model.cache.invalidate_all()
        counts += [self.count(path), self.count(path)]
        with retitled(book):
            counts.append(self.count(path))
            self.expect(book.get_absolute_url(), f"<h1>{escape(book.title)}</h1>")
            with restocked():
                counts += [self.count(path), self.count(path)]
                self.expect(book.get_absolute_url(), f'id="copies">{book.copies + 1}<')
        return counts

    def compare(self, path: str) -> None:
        """Nothing is written meanwhile, so no entry misses an invalidation while the option is off."""
        title = f"{path} is written with plain `objects`. Its queries, once warm"
        self.stdout.write(f"\n{self.style.MIGRATE_HEADING(title)}\n\n")
        for label, models in (("without", {}), ("with", settings.AUTOCACHE["MODELS"])):
            with override_settings(AUTOCACHE={**settings.AUTOCACHE, "MODELS": models}):
                self.load(path)
                self.stdout.write(f"  {f'{label} `automatic`':<20}{self.count(path):>4}")
        self.stdout.write("")

    def load(self, path: str) -> Any:
        response = self.client.get(path)
        if response.status_code != 200:
            raise CommandError(f"{path} answered {response.status_code}.")
        return response

    def count(self, path: str) -> str:
        return str(self.load(path)[HEADER])

    def expect(self, path: str, html: str) -> None:
        if html not in self.load(path).text:
            raise CommandError(f"{path} is stale: it does not show {html}")

    def write_row(self, label: str, cells: list[str]) -> None:
        line = "".join(cell.rjust(len(name) + 2) for name, cell in zip(COLUMNS, cells, strict=True))
        self.stdout.write(f"  {label}{line}")
