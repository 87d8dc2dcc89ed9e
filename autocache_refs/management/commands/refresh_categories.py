import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError

from autocache_refs.references.backends.database import forget_rows
from autocache_refs.references.database import rows
from autocache_refs.references.database.audit import Author
from autocache_refs.references.database.refresh import MassPrune, refresh
from autocache_refs.references.errors import SourceError, Unrecognised
from autocache_refs.references.kinds import Format
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.names import name_fault
from autocache_refs.references.sources.base import Source
from autocache_refs.references.sources.locations import open_source
from autocache_refs.support.redaction import shown

MASS_PRUNE_HINT = "If the source is right, add --allow-mass-prune"
MAX_REASONS = 20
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


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _is_unrelated(source: Source, name: str, error: Exception) -> bool:
    """Once a category exists, a file that no longer loads into it is a failure."""
    if not (isinstance(error, Unrecognised) and source.may_be_unrelated(name)):
        return False
    return not rows.categories().filter(name=name).exists()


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
        add(
            "--allow-mass-prune",
            action="store_true",
            help="Prune even by a source that lacks nearly everything.",
        )
        add("--user", metavar="NAME", help="Audit each change under this name.")

    @_rare_collections()
    def handle(self, *args: Any, **options: Any) -> None:
        self.verbosity, dry_run = options["verbosity"], options["dry_run"]
        asked = list(dict.fromkeys(options["categories"]))
        if options["user"] is not None and (fault := name_fault(str(options["user"]))):
            raise CommandError(f"--user {fault}.")  # or the changes would be made, and audited under nobody
        if urls := [name for name in asked if "://" in name]:
            raise CommandError(f"{shown(urls[0])} is not a category. Put --source before it.")
        try:
            manager = ModelReferenceManager()
            source = open_source(
                None if options["source"] is None else str(options["source"]),
                options["format"],
                categories=asked,
                encoding=options["encoding"],
                force=options["force"],
            )
            names, skipped = (asked, []) if asked else (source.names(), source.skipped())
        except (SourceError, ImproperlyConfigured) as error:
            raise CommandError(error) from error
        self._say(f"Reading {source.label}")
        for each in skipped:
            self._say(f"Skipped {_printable(each)}")
        author = Author(manager.audit_writer, options["user"])
        failed: dict[str, type[Exception]] = {}
        unrelated = []
        for number, name in enumerate(names, 1):
            label = f"[{number}/{len(names)}] {_printable(name)}"
            self.reported = 0
            try:
                outcome = refresh(
                    name,
                    source.read(name),
                    author,
                    prune=options["prune"],
                    mass_prune=options["allow_mass_prune"],
                    dry_run=dry_run,
                    progress=partial(self._progress, label),
                )
            except (SourceError, DatabaseError) as error:
                if not asked and _is_unrelated(source, name, error):
                    unrelated.append(str(error))
                    self.stderr.write(f"{label}: skipped: {error}")
                else:
                    failed[name] = type(error)
                    hint = f". {MASS_PRUNE_HINT}." if isinstance(error, MassPrune) else ""
                    self.stderr.write(f"{label}: failed: {error}{hint}")
                continue
            self._say(f"{label}: {outcome}")
            if options["force"] and not dry_run:
                forget_rows()
                manager.mark_stale(name)
        if len(unrelated) == len(names):
            reasons = [_printable(each) for each in skipped + unrelated][:MAX_REASONS]
            raise CommandError("\nSkipped ".join([f"{source.label} has no categories.", *reasons]))
        if dry_run:
            self._say("This was a dry run, so nothing was written.")
        if failed:
            listed = ", ".join(map(repr, failed))
            hint = f" A prune would have deleted too much. {MASS_PRUNE_HINT}." * (
                MassPrune in failed.values()
            )
            raise CommandError(f"{len(failed)} of {len(names)} failed, and kept their rows: {listed}.{hint}")

    def _say(self, text: str) -> None:
        if self.verbosity:
            self.stdout.write(text)
            self.stdout.flush()

    def _progress(self, label: str, done: int, total: int) -> None:
        if done - self.reported >= PROGRESS_ROWS:
            self.reported = done
            self._say(f"{label}: {done:,} of {total:,} rows written")
