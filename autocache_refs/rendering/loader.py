"""The regions and the loader that take output through the tiers."""

import sys
from collections.abc import Iterable
from typing import Any

import django
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, connections

from autocache_refs.entries.fill import Fill
from autocache_refs.entries.loader import Loader, Read
from autocache_refs.entries.recording import Recording
from autocache_refs.entries.region import Region
from autocache_refs.rendering.cache_values import watch_caches
from autocache_refs.rendering.circumstances import watch_managers
from autocache_refs.rendering.effects import watch_effects
from autocache_refs.rendering.needs import Needs
from autocache_refs.rendering.statements import watch_statements
from autocache_refs.rendering.threads import watch_threads
from autocache_refs.rendering.variants import Variants
from autocache_refs.rendering.witnesses import Witnesses
from autocache_refs.schema.databases import database_for
from autocache_refs.schema.options import Mode, Options, overrides
from autocache_refs.schema.stamps import OUTPUT_TABLE, stamps_of
from autocache_refs.store.entry import Entry, Row
from autocache_refs.store.eviction import POLICIES
from autocache_refs.support.conf import config
from autocache_refs.support.resets import until_reset
from autocache_refs.writing.by_hand import output_backends
from autocache_refs.writing.tracker import tracker_of

DEFAULT_TIMEOUT = 300
# The first number is that of the form in which output is stored.
FINGERPRINT = f"output 1 {sys.version_info[:2]} {django.__version__}"


class OutputLoader(Loader):
    region: "OutputRegion"
    fingerprint = FINGERPRINT

    def __init__(self, region: "OutputRegion", aliases: Iterable[str]) -> None:
        super().__init__(region, list(dict.fromkeys(map(database_for, sorted(aliases)))))
        self.write_stamps = [region.stamp]
        self.recorded: tuple[Any, Recording] | None = None
        self.mirrored: dict[str, Entry] = {}  # by name, those that are to be compared and not served
        self._verdicts: dict[tuple[str, float], bool] = {}

    def prepare(self, read: Read) -> None:
        read.stamps = [self.region.stamp]

    def accepts(self, read: Read, entry: Entry) -> bool:
        if not super().accepts(read, entry) or not (needs := Needs.of(entry)).is_from_these_databases():
            return False
        if needs.mirrored or self.region.options.mode is Mode.MIRROR:
            self.mirrored[read.name] = entry
            return False
        was_local = self._is_local(read, entry)
        needs.require_trust(self.store)  # which may drop stamps. A shared entry's are fetched after this.
        if was_local and not self._is_local(read, entry):
            return False
        if (which := (entry.name, entry.filled_at)) not in self._verdicts:
            self._verdicts[which] = needs.are_met(self.store)
        return self._verdicts[which]

    def _is_local(self, read: Read, entry: Entry) -> bool:
        slot = None if self.partition is None else self.partition.slots.get(read.key)
        return slot is not None and slot.entry is entry

    def load(self, reads: list[Read], fill: Fill) -> list[list[Row]]:
        """It has been rendered by now, and each read took its stamps before its query."""
        assert self.recorded is not None
        (read,), (output, active) = reads, self.recorded
        tokens = active.tokens.get(self.store, {})
        fill.tokens = {**tokens, **fill.tokens}
        read.stamps = list(fill.tokens)
        return [[Needs.row(output, active)]]


class OutputRegion(Region):
    """Each entry brings its own timeout, so the region has none."""

    def __init__(self, label: str, backend: str, mode: Mode) -> None:
        # A flood of entries that are read once displaces neither those that are read often nor the rows.
        size = config().LOCAL_SIZE // 2
        super().__init__(label, Options(None, backend, mode, size=size, eviction=POLICIES["sieve"]))
        realm = database_for(DEFAULT_DB_ALIAS).realm
        self.stamp = stamps_of(realm, OUTPUT_TABLE).writes
        version = self.store.params.get("VERSION", 1)
        self.prefix = f"{self.store.prefix}{label}:{version}:{realm}:"
        self.variants, self.witnesses = Variants(self.store), Witnesses()
        self.loader = OutputLoader(self, ())  # for local hits

    def loader_for_call(self) -> OutputLoader:
        """Any open transaction matters, since there is no telling yet which databases will be read."""
        opened = connections.all(initialized_only=True)
        busy = [
            each.alias
            for each in opened
            if each.alias in connections.settings and each.connection and tracker_of(each).in_transaction()
        ]
        return OutputLoader(self, busy)


@until_reset
def region_for(label: str, backend: str | None, mode: str | None) -> OutputRegion:
    """Where they are not given, the backend and the mode are those of all models."""
    defaults = overrides().get("*", {})
    alias = backend or defaults.get("backend", "default")
    if alias not in settings.CACHES:
        raise ImproperlyConfigured(
            f"The backend {alias!r} for {label} is not in CACHES, "
            f"whose aliases are: {', '.join(settings.CACHES)}."
        )
    chosen = Mode(mode or defaults.get("mode", Mode.WRITEAROUND)) if config().ENABLED else Mode.OFF
    if chosen is not Mode.OFF:
        watch_statements()
        watch_caches()
        watch_threads()
        watch_effects()
        watch_managers()
    output_backends.add(alias)
    return OutputRegion(label, alias, chosen)
