"""The caches that can be put to the test. One is made in each worker."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

from django.core.cache import cache
from django.db.models.signals import m2m_changed, post_delete, post_save

import autocache_refs
from autocache_refs.entries.tiers import Tiers
from autocache_refs.support.counters import counters_for
from autocache_refs.writing.delivery import Delivery
from torture.answers import FUNCTIONS, PAGES, QUERIES, Kind
from torture.models import Author, Book, Tag
from torture.probe import Probe

MODELS = (Author, Book, Tag)


class Cache(Protocol):
    further_reads: dict[str, list[Kind]]

    def get(self, model: Any, **lookup: Any) -> Any: ...
    def get_many(self, model: Any, pks: list[int]) -> dict[int, Any]: ...
    def related(self, instance: Any, name: str) -> Any: ...
    def scope(self) -> AbstractContextManager[None]: ...
    def hits(self) -> tuple[int, int]:
        """So far, in the local tier and in the shared one."""


class Autocache:
    further_reads = {"queries": QUERIES, "functions": FUNCTIONS, "pages": PAGES}

    def __init__(self, probe: Probe) -> None:
        labels = [*(model._meta.label for model in (*MODELS, Book.tags.through)), "functions", "pages"]
        self.counters = [counters_for(label, "default") for label in labels]
        _attach(probe)

    def get(self, model: Any, **lookup: Any) -> Any:
        return model.cache.get(**lookup)

    def get_many(self, model: Any, pks: list[int]) -> dict[int, Any]:
        return dict(model.cache.get_many(pks))

    def related(self, instance: Any, name: str) -> Any:
        return getattr(instance.cache, name)

    def scope(self) -> AbstractContextManager[None]:
        return autocache_refs.scope()

    def hits(self) -> tuple[int, int]:
        local = shared = 0
        for each in self.counters:
            local, shared = local + each.local_hits, shared + each.shared_hits
        return local, shared


def _attach(probe: Probe) -> None:
    """Wrap three steps so that the probe hears of them. What they do is unchanged."""
    hold, release, put = Delivery.hold, Delivery.release, Tiers.put

    def probed_hold(delivery: Delivery, **options: Any) -> None:
        hold(delivery, **options)
        if probe.write is not None:  # a reader delivers too, when it finds the catalogue changed
            (parcel,) = delivery.parcels
            probe.held(parcel.held, parcel.recorded)

    def probed_release(delivery: Delivery, **options: Any) -> bool:
        if probe.write is None:
            return release(delivery, **options)
        probe.settled()
        delivered = release(delivery, **options)
        probe.note(delivered=delivered, recorded=delivery.parcels[0].recorded)
        return delivered

    def probed_put(tiers: Tiers, items: list[Any], claim: str | None = None) -> None:
        if items:
            probe.filling()
        put(tiers, items, claim)

    Delivery.hold, Delivery.release, Tiers.put = probed_hold, probed_release, probed_put  # type: ignore


class Naive:
    """Fills on a miss and deletes on a signal, as hand-written caches do."""

    further_reads: dict[str, list[Kind]] = {}

    def __init__(self, probe: Probe) -> None:
        self.probe, self.shared_hits = probe, 0
        for model in MODELS:
            post_save.connect(self._changed, model)
            post_delete.connect(self._changed, model)
        m2m_changed.connect(self._linked, Book.tags.through)

    def _through_cache(self, key: str, load: Callable[[], list[Any]]) -> list[Any]:
        rows: list[Any] | None = cache.get(key)
        if rows is None:
            rows = load()
            self.probe.filling()
            cache.set(key, rows, 3600)
        else:
            self.shared_hits += 1
        return rows

    def get(self, model: Any, **lookup: Any) -> Any:
        (value,) = lookup.values()
        rows = self._through_cache(f"{model.__name__}:{value}", lambda: list(model.objects.filter(**lookup)))
        if not rows:
            raise model.DoesNotExist
        return rows[0]

    def get_many(self, model: Any, pks: list[int]) -> dict[int, Any]:
        found = {}
        for pk in pks:
            try:
                found[pk] = self.get(model, pk=pk)
            except model.DoesNotExist:
                continue
        return found

    def related(self, instance: Any, name: str) -> Any:
        if name == "author":
            return self.get(Author, pk=instance.author_id)
        key = f"{type(instance).__name__}:{instance.pk}:{name}"
        return self._through_cache(key, lambda: list(getattr(instance, name).all()))

    def scope(self) -> AbstractContextManager[None]:
        return nullcontext()

    def hits(self) -> tuple[int, int]:
        return 0, self.shared_hits

    def _changed(self, sender: Any, instance: Any, **kwargs: Any) -> None:
        row = f"{sender.__name__}:{instance.pk}"
        keys = [row, f"{row}:books", f"{row}:tags"]
        if sender is Author:
            keys.append(f"Author:{instance.handle}")
        if sender is Book:
            keys.append(f"Author:{instance.author_id}:books")
        self._delete(keys)

    def _linked(self, instance: Any, model: Any, action: str, pk_set: set[int] | None, **kwargs: Any) -> None:
        if action.startswith("post_"):
            rows = [f"{type(instance).__name__}:{instance.pk}"]
            rows += [f"{model.__name__}:{pk}" for pk in pk_set or ()]
            self._delete([f"{row}:{name}" for row in rows for name in ("books", "tags")])

    def _delete(self, keys: list[str]) -> None:
        # It has no holds to lose, so it is never excused for losing one.
        self.probe.held(True, False)
        if self.probe.write is not None and self.probe.write.kind == "save":
            self.probe.settled()  # the only signal that is sent after a commit
        cache.delete_many(keys)


CACHES: dict[str, Callable[[Probe], Cache]] = {"autocache": Autocache, "naive": Naive}
