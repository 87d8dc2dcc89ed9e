import json
from pathlib import Path
from typing import Any

from django.core.management import call_command
from django.core.management.base import BaseCommand, CommandParser
from django.db import transaction
from django.db.models import Model
from django.utils.text import slugify

from autocache_refs.references import ModelReferenceManager
from example_project.library.models import Book, Credit, Language, Library, Person, Subject

DATA = Path(__file__).resolve().parents[2] / "data" / "library.json"


class Command(BaseCommand):
    help = "Adds the example's people, books and catalogue where missing. Rows that exist keep their edits."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--once", action="store_true", help="do nothing if seeded before")

    def handle(self, *args: Any, once: bool, **options: Any) -> None:
        if once and Library.objects.exists():
            return
        if not ModelReferenceManager().list_categories():
            call_command("refresh_categories", stdout=self.stdout)
        self.add_rows()

    @transaction.atomic
    def add_rows(self) -> None:
        data = json.loads(DATA.read_text(encoding="utf-8"))
        self.library, _ = Library.objects.get_or_create(slug=Library.SLUG, defaults=data["library"])
        for code, name in data["languages"].items():
            Language.objects.get_or_create(code=code, defaults={"name": name})
        people = {each["name"]: self.shelve(Person, each["name"], each)[0] for each in data["people"]}
        added = sum(self.add_book(people, **each) for each in data["books"])
        self.stdout.write(f"{Book.objects.count()} books ({added} new) and {Person.objects.count()} people.")

    def shelve(self, model: type[Model], name: str, values: dict[str, Any]) -> tuple[Any, bool]:
        return model._default_manager.get_or_create(slug=slugify(name), library=self.library, defaults=values)

    def add_book(
        self,
        people: dict[str, Person],
        *,
        author: str,
        language: str,
        subjects: list[str],
        credits: dict[str, str],
        **values: Any,
    ) -> bool:
        values |= {"author": people[author], "language_id": language}
        book, created = self.shelve(Book, values["title"], values)
        if created:
            book.subjects.set([self.shelve(Subject, name, {"name": name})[0] for name in subjects])
            Credit.objects.bulk_create(
                Credit(book=book, person=people[name], role=role) for name, role in credits.items()
            )
        return created
