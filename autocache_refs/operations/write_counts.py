"""Counting the ORM's writes to the tables of cached models."""

from autocache_refs.schema.automatic import automatic_models
from autocache_refs.schema.registry import declarations
from autocache_refs.schema.tables import lineage
from autocache_refs.support.counters import Counters, counters_for, volume
from autocache_refs.support.resets import until_reset
from autocache_refs.writing.changes import Change
from autocache_refs.writing.tracker import Tracker


@until_reset
def _counters() -> dict[str, Counters]:
    """One for each table, so that no write is counted twice: its own model's, or else a subclass's."""
    cached = {model: found[0].options() for model, found in declarations().items()} | automatic_models()
    found: dict[str, Counters] = {}
    for model in sorted(cached, key=lambda each: (len(lineage(each)), each._meta.proxy)):
        for each in lineage(model):
            found.setdefault(each._meta.db_table, counters_for(model._meta.label, cached[model].backend))
    return found


def on_write(tracker: Tracker, changes: list[Change]) -> None:
    if (write := changes[0].write) is not None and (counters := _counters().get(write.table)):
        if write.deletes:
            counters.backend_delete_calls += 1
        else:
            counters.backend_store_calls += 1
            counters.backend_store_volume += volume(write.params.pop() if write.params else ())
