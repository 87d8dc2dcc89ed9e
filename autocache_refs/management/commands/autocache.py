import json
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Iterator
from typing import Any

from django.core.management.base import BaseCommand, CommandError
from django.db import connections

from autocache_refs.management.progress import ProgressBar
from autocache_refs.operations import targets, warming
from autocache_refs.operations.following import service
from autocache_refs.operations.following.server import SetupError
from autocache_refs.operations.passes import relation_names
from autocache_refs.operations.totals import totals
from autocache_refs.operations.verifying import Verification, verify
from autocache_refs.schema.databases import primaries
from autocache_refs.schema.registry import declarations
from autocache_refs.store.base import StoreError

COLUMNS = {
    "hits": "cache_hits",
    "misses": "cache_misses",
    "errors": "cache_errors",
    "queries": "database_loads",
}


def rate(text: str) -> float:
    if not (value := float(text)) > 0:
        raise ArgumentTypeError("must be more than zero")
    return value


class Command(BaseCommand):
    help = "Warm, invalidate, verify and inspect the model cache, or follow outside writes."

    def add_arguments(self, parser: ArgumentParser) -> None:
        subcommands = parser.add_subparsers(dest="subcommand", required=True)

        def over_models(name: str, description: str) -> ArgumentParser:
            subparser = subcommands.add_parser(name, help=description, description=description)
            subparser.add_argument(
                "models", nargs="*", metavar="app.Model", help="Default: every cached model."
            )
            subparser.add_argument(
                "--database", choices=tuple(connections), help="Default: as the routers say."
            )
            return subparser

        warm = over_models("warm", "Fill the cache with every row.")
        warm.add_argument("--relations", action="store_true", help="Fill each row's relations too.")
        warm.add_argument("--rate", type=rate, metavar="N", help="At most N rows a second.")
        invalidate = subcommands.add_parser(
            "invalidate", help="Invalidate a row, a model, an app or everything."
        )
        invalidate.add_argument("target", nargs="?", help="app:Model:pk, app:Model or app")
        invalidate.add_argument("--all", action="store_true", help="Everything that controllers have cached.")
        check = over_models(
            "verify", "Compare valid entries with the database. Exits with 1 on a difference."
        )
        check.add_argument("--fix", action="store_true", help="Invalidate the entries that differ.")
        stats = subcommands.add_parser("stats", help="Show totals across processes.")
        stats.add_argument("--json", action="store_true")
        over_models("flush", "Write buffered write-backs to the database.")
        about = "Invalidate after writes from outside Django, until stopped. See AUTOCACHE['FOLLOW']."
        subcommands.add_parser("follow", help=about, description=about)

    def handle(self, *args: Any, subcommand: str, **options: Any) -> None:
        try:
            getattr(self, f"handle_{subcommand}")(options)
        except (StoreError, SetupError) as error:
            raise CommandError(error) from error

    def controllers(self, options: dict[str, Any]) -> Iterator[Any]:
        known = {model._meta.label: found for model, found in declarations().items()}
        chosen = []
        for name in options["models"]:
            wanted = name.lower().replace(":", ".").removesuffix(".*")
            matches = [label for label in known if wanted in (label.lower(), label.lower().partition(".")[0])]
            if not matches:
                raise CommandError(
                    f"{name!r} is not a model with a controller. Those are: {', '.join(known)}."
                )
            chosen += matches
        return (controller for label in dict.fromkeys(chosen or known) for controller in known[label])

    def handle_warm(self, options: dict[str, Any]) -> None:
        warmed = failed = 0
        for controller in self.controllers(options):
            cached, using = controller.cached_model(), options["database"]
            label = cached.region.label
            if cached.rows.loader(using) is None:
                self.stdout.write(f"{label}: not cached, skipped")
                continue
            names = relation_names(controller, options["relations"])
            with ProgressBar(self.stdout, label, quiet=not options["verbosity"]) as bar:
                result = warming.warm(
                    cached, None, relations=names, rate=options["rate"], using=using, progress=bar.show
                )
            self.stdout.write(f"{label}: {result.warmed} warmed, {result.failed} failed")
            warmed, failed = warmed + result.warmed, failed + result.failed
        self.stdout.write(f"Total: {warmed} warmed, {failed} failed")
        if failed:
            raise CommandError(f"{failed} rows could not be cached.")

    def handle_invalidate(self, options: dict[str, Any]) -> None:
        target = options["target"]
        if bool(target) == options["all"]:
            raise CommandError("Give either a target (app:Model:pk, app:Model or app) or --all.")
        try:
            delivered = targets.invalidate_target(target) if target else targets.invalidate_everything()
        except ValueError as error:
            raise CommandError(error) from None
        if not delivered:
            raise CommandError(
                "The cache could not be reached. The invalidation waits in the database for it."
            )
        self.stdout.write(f"Invalidated {target or 'everything'}.")

    def handle_verify(self, options: dict[str, Any]) -> None:
        result = Verification()
        for controller in self.controllers(options):
            verify(result, controller.cached_model(), relation_names(controller, True), options["database"])
        for key in sorted(result.wrong):
            self.stdout.write(f"Differs: {key}")
        self.stdout.write(f"{len(result.checked)} entries checked, {len(result.wrong)} differ.")
        if options["fix"]:
            result.fix()
        if result.wrong:
            outcome = "They are now invalidated." if options["fix"] else "Run with --fix to invalidate them."
            raise CommandError(f"{len(result.wrong)} entries differed from the database. {outcome}")

    def handle_stats(self, options: dict[str, Any]) -> None:
        found = totals()
        if options["json"]:
            self.stdout.write(json.dumps(found, indent=2))
            return
        rows = {**found.pop("namespaces"), "Total": found}
        width = max(map(len, rows))
        self.stdout.write(" " * width + "".join(f"{name:>12}" for name in (*COLUMNS, "hit ratio")))
        for label, counts in rows.items():
            cells = "".join(f"{counts[name]:>12,}" for name in COLUMNS.values())
            self.stdout.write(f"{label:<{width}}{cells}{counts['cache_hit_ratio']:>12.1%}")
        self.stdout.write("")
        for name, amount in found.items():
            if name not in (*COLUMNS.values(), "cache_hit_ratio"):
                self.stdout.write(f"{name:<24}{amount:>16,}")

    def handle_follow(self, options: dict[str, Any]) -> None:
        def report(line: str) -> None:
            if options["verbosity"]:
                self.stdout.write(line)
                self.stdout.flush()

        service.follow(report, service.stop_on_signals())

    def handle_flush(self, options: dict[str, Any]) -> None:
        aliases = [options["database"]] if options["database"] else [each.alias for each in primaries()]
        rows = sum(each.using(alias).flush() for each in self.controllers(options) for alias in aliases)
        for connection in connections.all(initialized_only=True):
            if not connection.settings_dict["AUTOCOMMIT"] and not connection.in_atomic_block:
                connection.commit()
        self.stdout.write(f"Flushed {rows} rows.")
