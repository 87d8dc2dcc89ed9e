from typing import Any

from django.core.exceptions import ValidationError
from django.core.management.base import BaseCommand, CommandError, CommandParser

from example_project.library.models import Book


class Command(BaseCommand):
    help = "Changes a book's title. A running site shows it on the next load."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("slug", help="the last part of the book's address, such as emma")
        parser.add_argument("title")

    def handle(self, *args: Any, slug: str, title: str, **options: Any) -> None:
        try:
            book = Book.objects.get(slug=slug)
        except Book.DoesNotExist:
            raise CommandError(f"No book has the slug {slug!r}.") from None
        before, book.title = book.title, title
        try:
            book.full_clean()
        except ValidationError as error:
            raise CommandError(f"Not a valid title: {' '.join(error.messages)}") from None
        book.save(update_fields=["title"])
        self.stdout.write(f"Renamed {before!r} to {title!r}.")
