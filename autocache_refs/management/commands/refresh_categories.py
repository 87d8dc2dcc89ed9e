import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError

from autocache_refs.references.backends.database import forget_rows
from autocache_refs.references.database.audit import Author
from autocache_refs.references.database.refresh import refresh
from autocache_refs.references.errors import SourceError
from autocache_refs.references.kinds import Format
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.names import name_fault
from autocache_refs.references.sources.locations import open_source

PROGRESS_ROWS = 10_000
OBJECTS_PER_COLLECTION = 100_000


@contextmanager
def _rare_collections() -> Iterator[None]:
    """At its usual pace, the garbage collector walks a large category's records again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and max(usual[0], OBJECTS_PER_COLLECTION), *usual[1:])  # zero means off
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class Command(BaseCommand):
    help = "Load categories from a file, a folder or a primary. Writes only what changed."

    def add_arguments(self, parser: CommandParser) -> None:
        add = parser.add_argument
        add("categories", nargs="*", metavar="category", help="Default: all that the source has.")
        add("--source", metavar="PATH_OR_URL", help="Default: SOURCE in AUTOCACHE['REFERENCES'].")
        add("--format", choices=[each.value for each in Format], help="What the source holds. Default: v2.")
        add("--encoding", help="The code page of files that are not Unicode, such as cp1252.")
        add(
            "--force", action="store_true", help="Bypass HTTP caches, and invalidate even if nothing changed."
        )
        add("--dry-run", action="store_true", help="Count the changes and write nothing.")
        add("--prune", action="store_true", help="Delete the records that the source lacks.")
        add("--user", metavar="NAME", help="Audit each change under this name.")

    @_rare_collections()
    def handle(self, *args: Any, **options: Any) -> None:
        self.verbosity, dry_run = options["verbosity"], options["dry_run"]
        asked = list(dict.fromkeys(options["categories"]))
        if options["user"] is not None and (fault := name_fault(str(options["user"]))):
            raise CommandError(f"--user {fault}.")  # or the changes would be made, and audited under nobody
        try:
            manager = ModelReferenceManager()
            source = open_source(
                None if options["source"] is None else str(options["source"]),
                options["format"],
                categories=asked,
                encoding=options["encoding"],
                force=options["force"],
            )
            names = asked or source.names()
        except (SourceError, ImproperlyConfigured) as error:
            raise CommandError(error) from error
        if not names:
            raise CommandError(f"{source.label} has no categories.")
        self._say(f"Reading {source.label}")
        author, failed = Author(manager.audit_writer, options["user"]), []
        for number, name in enumerate(names, 1):
            label = f"[{number}/{len(names)}] {name if name.isprintable() else ascii(name)}"
            self.reported = 0
            try:
                outcome = refresh(
                    name,
                    source.read(name),
                    author,
                    prune=options["prune"],
                    dry_run=dry_run,
                    progress=partial(self._progress, label),
                )
            except (SourceError, DatabaseError) as error:
                failed.append(name)
                self.stderr.write(f"{label}: failed: {error}")
                continue
            self._say(f"{label}: {outcome}")
            if options["force"] and not dry_run:
                forget_rows()
                manager.mark_stale(name)
        if dry_run:
            self._say("This was a dry run, so nothing was written.")
        if failed:
            listed = ", ".join(map(repr, failed))
            raise CommandError(f"{len(failed)} of {len(names)} failed, and kept their rows: {listed}.")

    def _say(self, text: str) -> None:
        if self.verbosity:
            self.stdout.write(text)
            self.stdout.flush()

    def _progress(self, label: str, done: int, total: int) -> None:
        if done - self.reported >= PROGRESS_ROWS:
            self.reported = done
            self._say(f"{label}: {done:,} of {total:,} rows written")
