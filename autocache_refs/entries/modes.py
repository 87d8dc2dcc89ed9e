"""A read as its region's options would have it: mirrored, or refreshed when old, and counted."""

import contextvars
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from autocache_refs.entries.comparison import compare, stamps_to_drop
from autocache_refs.entries.loader import Loader, Read
from autocache_refs.entries.read_through import Steps, read_through
from autocache_refs.entries.recording import FAILED, Recording, recorded_by, recording
from autocache_refs.entries.tiers import Tiers
from autocache_refs.schema.options import Mode
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import Entry
from autocache_refs.support.background import background
from autocache_refs.support.counters import ReadEvent, observers
from autocache_refs.support.logs import warn
from autocache_refs.support.scopes import current_scope
from autocache_refs.writing.connection_state import plain


def read_entries(loader: Loader, reads: list[Read]) -> list[Entry]:
    if (active := recording.get()) is None:
        return _read_entries(Tiers(loader), reads, None)
    with _reporting_to(active):
        return _read_entries(Tiers(loader), reads, active)


def _read_entries(tiers: Tiers, reads: list[Read], active: Recording | None) -> list[Entry]:
    options = tiers.region.options
    tiers.recorded = active is not None and active.refusal is None
    read_through(tiers, reads)
    if active is not None:
        _report(active, tiers, reads)
    if options.mode is Mode.MIRROR:
        _mirror(tiers, [read for read in reads if read.tier != "database"])
    elif options.soft_timeout is not None:
        _refresh_old(tiers, reads)
    count(tiers, reads)
    return [read.entry for read in reads]  # type: ignore[misc]


def read_unstored(loader: Loader, read: Read) -> Entry:
    """Load what is not worth storing, so that the active recording learns its stamps."""
    active, read.storable = recording.get(), False
    with _reporting_to(active):
        tiers = Tiers(loader)
        steps, tiers.recorded = Steps(tiers, [read]), True
        loader.prepare(read)
        if active is not None and active.refusal is None:
            try:
                tiers.begin_fill([read], steps.fill, claim=False)
            except StoreError:
                loader.region.counters.cache_errors += 1
        steps.load()
        steps.store()
        if active is not None:
            _report(active, tiers, [read])
    return read.entry  # type: ignore[return-value]


@contextmanager
def _reporting_to(active: Recording | None) -> Iterator[None]:
    """The block's SQL is a fill's, and is accounted for by the entry's stamps."""
    try:
        with recorded_by(None):
            yield
    except Exception:
        if active is not None:
            active.refuse(FAILED)
        raise


def _report(active: Recording, tiers: Tiers, reads: list[Read]) -> None:
    mirrored = tiers.region.options.mode is Mode.MIRROR
    active.mirrored |= mirrored
    for read in reads:
        active.served(tiers.loader, read.entry)  # type: ignore[arg-type]
    # A mirrored hit is answered by a query, which its tokens vouch for as they would for a fill.
    if any(read.private for read in reads) or (mirrored and not tiers.may_share_fills()):
        active.confine(tiers.transactions)


def count(tiers: Tiers, reads: list[Read]) -> None:
    counters = tiers.region.counters
    for read in reads:
        if read.tier == "local":
            counters.local_hits += 1
        elif read.tier == "shared":
            counters.shared_hits += 1
        elif read.tier == "transaction":
            counters.transaction_hits += 1
        else:
            counters.cache_misses += 1
    for observer in observers:
        keys, names = [read.key for read in reads], [read.tier for read in reads]
        observer(ReadEvent(tiers.region.label, keys, names, time.monotonic() - tiers.started))


def _unanswered(reads: list[Read]) -> list[Read]:
    return [Read(read.value, read.name, read.key) for read in reads]


def _mirror(tiers: Tiers, hits: list[Read]) -> None:
    """Answer hits from the database too, and fill again those that differed."""
    try:
        if wrong := compare(tiers, hits):
            for key in wrong:
                warn("A valid entry of %s differs from the database: %s", tiers.region.label, key)
            tiers.store.drop(sorted(stamps_to_drop(tiers.loader, wrong.values())))
            read_through(tiers, _unanswered([read for read in hits if read.key in wrong]), waits=0)
    except StoreError:
        tiers.region.counters.cache_errors += 1


def _refresh_old(tiers: Tiers, reads: list[Read]) -> None:
    loader, now = tiers.loader, time.time()
    old = [
        read
        for read in reads
        if read.tier == "shared" and read.entry and now >= tiers.soft_deadline(read.entry)
    ]
    loader.region.counters.stale_hits += len(old)
    if old and (loader.region.keys_vary or not plain.issuperset(loader.aliases)):
        _refill(loader, _unanswered(old))  # another thread's connection would not be this tenant's
    elif old:
        context = contextvars.copy_context()
        context.run(current_scope.set, None)
        keys = tuple(read.key for read in old)
        background.submit(keys, partial(context.run, _refill, loader, _unanswered(old)))


def _refill(loader: Loader, reads: list[Read]) -> None:
    """Looking again skips what another process has just refreshed."""
    read_through(Tiers(loader, fresh=True), reads)
    loader.region.counters.refreshes += sum(read.stored for read in reads)
