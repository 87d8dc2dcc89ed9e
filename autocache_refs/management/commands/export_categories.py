from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from autocache_refs.references.database import rows
from autocache_refs.references.database.export import export
from autocache_refs.references.errors import InvalidData
from autocache_refs.references.kinds import AuditDomain
from autocache_refs.references.sources.layout import path_of


class Command(BaseCommand):
    help = "Write categories to a folder that refresh_categories and FileSystemBackend can read."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("categories", nargs="*", metavar="category", help="Default: all.")
        parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="Created if missing.")

    def handle(self, *args: Any, **options: Any) -> None:
        folder = Path(options["output"]).expanduser()
        known = {category.name: category for category in rows.categories()}
        names = list(dict.fromkeys(options["categories"])) or sorted(known)
        if unknown := [name for name in names if name not in known]:
            raise CommandError(f"There is no category {', '.join(map(repr, unknown))}.")
        written: dict[str, Path] = {}
        for name in names:
            try:
                path = path_of(folder, name, AuditDomain.V2)
                twin = written.get(path.name.casefold())
                if twin and path.exists() and path.samefile(twin):
                    raise InvalidData(f"this file system cannot tell {path.name} from {twin.name}")
                count = export(known[name], folder)
            except (OSError, InvalidData) as error:
                raise CommandError(f"Could not export {name!r}: {error}") from error
            written[path.name.casefold()] = path
            if options["verbosity"]:
                self.stdout.write(f"{name}: {count:,} written to {path}")
