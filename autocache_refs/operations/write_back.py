"""Assignments that wait in Redis and reach the database in batches.

A flush locks its rows, only then reads their values, commits, and last deletes each value that
has not changed. So it needs no lock of its own, cannot write an older value over a newer one,
and loses nothing if it dies.
"""

import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from django.core.exceptions import FieldDoesNotExist
from django.db import DataError, IntegrityError, connections, router, transaction
from django.db.models import F, QuerySet

from autocache_refs.entries.recording import Refusal, recording
from autocache_refs.operations.passes import batches
from autocache_refs.reading.keys import ModelRegion, default_key, pk_parts
from autocache_refs.schema.databases import database_for
from autocache_refs.schema.values import is_builtin, plain_value, underlying
from autocache_refs.store.base import StoreError
from autocache_refs.store.entry import dumps
from autocache_refs.support.keys import digest
from autocache_refs.support.logs import logger
from autocache_refs.support.resets import on_reset
from autocache_refs.writing.connection_state import state_of
from autocache_refs.writing.tracker import tracker_of

ROWS_PER_TRANSACTION = 200
REMEMBERED_DIRECT_WRITES = 10_000


class Assignment(NamedTuple):
    pk: Any
    attname: str
    value: Any
    made_at: int


def clean_values(model: Any, values: dict[str, Any]) -> dict[Any, Any]:
    """Refuse now what would fail at the flush, when nobody is there to be told."""
    if not values:
        raise TypeError("write_back() needs at least one field to assign to.")
    cleaned = {}
    for name, value in values.items():
        try:
            field = model._meta.get_field(name)
        except FieldDoesNotExist:
            field = None
        if field not in model._meta.concrete_fields or field in model._meta.pk_fields or field.generated:
            raise ValueError(f"{model._meta.label} has no field {name!r} that can be assigned to.")
        if hasattr(value, "resolve_expression"):
            raise TypeError(
                f"{name} must be a value: of two buffered expressions, only the last would apply."
            )
        if value is None and not field.null:
            raise ValueError(f"{model._meta.label}.{name} cannot be None.")
        cleaned[field] = plain_value(field, value)
        field.get_db_prep_save(cleaned[field], connections[router.db_for_write(model)])
    return cleaned


class Buffer:
    """One model's waiting assignments for one database: a hash of "row-key attname" to a pickle."""

    def __init__(self, region: ModelRegion, alias: str) -> None:
        self.region, self.model, self.alias = region, region.model, alias
        self.store = region.store
        self.hashes: Any = self.store.hashes
        database = database_for(alias)
        # With the database's name, so that a test's assignments never reach the development database.
        self.key = (
            f"{self.store.prefix}dirty:{database.realm}:{digest(database.address[0], 4)}:{region.label}"
        )
        # Tenants are written to at once, because a flush would not know whose rows they are.
        self.enabled = self.store.hashes is not None and not region.keys_vary
        self.timer: threading.Timer | None = None
        self._written_directly: OrderedDict[bytes, int] = OrderedDict()

    def assign(self, pk: Any, values: dict[str, Any]) -> None:
        cleaned, now = clean_values(self.model, values), time.time_ns()
        self.region.counters.write_backs += 1
        if (active := recording.get()) is not None:
            active.refuse(Refusal("it wrote to a database", "write_back()"))
        slots = {
            self._slot(pk, field): Assignment(pk, field.attname, value, now)
            for field, value in cleaned.items()
        }
        # A custom field may encrypt, and its plain value must not rest in Redis.
        if (
            self.enabled
            and not self.region.off
            and state_of(connections[self.alias]) == ""
            and all(is_builtin(type(underlying(each))) for each in cleaned)
        ):
            try:
                waiting = self.hashes.set(
                    self.key, {slot: dumps(tuple(each)) for slot, each in slots.items()}
                )
            except StoreError:
                self.region.counters.cache_errors += 1
            else:
                self._start_timer()
                if waiting >= self.region.options.max_dirty:
                    tracker_of(connections[self.alias]).when_committed(self.flush, in_autocommit=True)
                return
        self._rows().filter(pk=pk).update(**{each.attname: each.value for each in slots.values()})
        for slot in slots if self.enabled else ():
            self._written_directly[slot] = now
            if len(self._written_directly) > REMEMBERED_DIRECT_WRITES:
                self._written_directly.popitem(last=False)

    def _slot(self, pk: Any, field: Any) -> bytes:
        return f"{default_key(self.model, pk)} {field.attname}".encode()

    def _is_in_use(self) -> bool:
        """What waits was assigned outside any tenant."""
        return self.enabled and state_of(connections[self.alias]) == ""

    def is_dirty(self, pk: Any) -> bool | None:
        """None if Redis cannot be read."""
        slots = [self._slot(pk, field) for field in self.model._meta.concrete_fields]
        try:
            return self._is_in_use() and any(self._decoded(self.hashes.get(self.key, slots)))
        except StoreError:
            return None

    def dirty_keys(self) -> list[Any]:
        """Raises StoreError if Redis cannot be read."""
        fields, found = self.model._meta.pk_fields, {}
        waiting = self._decoded(dict(self.hashes.items(self.key))) if self._is_in_use() else ()
        for each in sorted(waiting, key=lambda each: each.made_at):
            parts = zip(fields, pk_parts(self.model, each.pk), strict=True)
            pk = tuple(field.to_python(value) for field, value in parts)
            found[default_key(self.model, each.pk)] = pk if len(pk) > 1 else pk[0]
        return list(found.values())

    def _rows(self) -> QuerySet[Any]:
        return QuerySet(self.model, using=self.alias)

    def _start_timer(self) -> None:
        if self.timer is None:
            self.timer = threading.Timer(self.region.options.flush_interval, self._flush_on_time)
            self.timer.daemon = True
            self.timer.start()

    def _flush_on_time(self) -> None:
        self.timer = None
        try:
            self._flush_and_close()
        except Exception as error:
            logger.warning("Write-backs of %s are still waiting: %r", self.region.label, error)
            if _buffers.get((self.region, self.alias)) is self:  # or the alias may now mean another database
                self._start_timer()

    def flush(self) -> int:
        """Raises StoreError if Redis cannot be read."""
        if not self.enabled:
            return 0
        if state_of(connections[self.alias]) == "":
            return self._flush()
        # What waits was assigned outside any tenant, so it is for a connection that is in none.
        with ThreadPoolExecutor(1, "autocache-flush") as thread:
            return thread.submit(self._flush_and_close).result()

    def _flush_and_close(self) -> int:
        try:
            transaction.set_autocommit(True, self.alias)  # whatever the site's AUTOCOMMIT is
            return self._flush()
        finally:
            connections.close_all()

    def _flush(self) -> int:
        rows: dict[bytes, dict[bytes, Any]] = {}
        for slot, data in self.hashes.items(self.key):
            rows.setdefault(slot.rpartition(b" ")[0], {})[slot] = data
        flushed = sum(self._flush_rows(batch) for batch in batches(rows.values(), ROWS_PER_TRANSACTION))
        self.region.counters.flushed_rows += flushed
        return flushed

    def _flush_rows(self, rows: list[dict[bytes, Any]]) -> int:
        seen = {slot: data for row in rows for slot, data in row.items()}
        try:
            with transaction.atomic(self.alias):
                self._lock(list(self._decoded(seen)))
                seen = self.hashes.get(self.key, list(seen))
                written = self._write(list(self._decoded(seen)))
        except (IntegrityError, DataError, OverflowError) as error:
            if len(rows) > 1:
                return sum(self._flush_rows([row]) for row in rows)
            logger.error("The database refused %s. It is kept in %s:refused: %r", list(seen), self.key, error)
            self.hashes.set(f"{self.key}:refused", seen)
            written = 0
        tracker_of(connections[self.alias]).when_committed(partial(self._forget, seen))
        return written

    def _forget(self, flushed: dict[bytes, bytes]) -> None:
        with suppress(StoreError):  # then they are written again, which changes nothing
            self.hashes.delete_unchanged(self.key, flushed)

    def _decoded(self, stored: dict[bytes, bytes]) -> Iterator[Assignment]:
        attnames = {field.attname for field in self.model._meta.concrete_fields}
        for slot, data in stored.items():
            try:
                assignment = Assignment(*pickle.loads(data))
            except Exception:
                assignment = None
            if assignment is None or assignment.attname not in attnames:
                logger.error("The write-back %r is damaged or its field is gone, so it is dropped.", slot)
            elif assignment.made_at >= self._written_directly.get(slot, 0):
                yield assignment

    def _lock(self, assignments: list[Assignment]) -> None:
        rows = self._rows().filter(pk__in=[each.pk for each in assignments])
        if connections[self.alias].features.has_select_for_update:
            list(rows.select_for_update().order_by("pk").values_list("pk"))
        elif assignments:
            rows.update(**{assignments[0].attname: F(assignments[0].attname)})

    def _write(self, assignments: list[Assignment]) -> int:
        by_field: dict[str, list[Any]] = {}
        for each in assignments:
            instance = self.model(pk=each.pk)
            setattr(instance, each.attname, each.value)
            by_field.setdefault(each.attname, []).append(instance)
        for attname, instances in by_field.items():
            self._rows().bulk_update(instances, [attname])
        return len({default_key(self.model, each.pk) for each in assignments})


_buffers: dict[tuple[ModelRegion, str], Buffer] = {}


def _stop_timers() -> None:
    while _buffers:
        if timer := _buffers.popitem()[1].timer:
            timer.cancel()


on_reset(_stop_timers)


def buffer_for(region: ModelRegion, using: str | None) -> Buffer:
    key = (region, database_for(using or router.db_for_write(region.model)).alias)
    return _buffers.get(key) or _buffers.setdefault(key, Buffer(*key))
