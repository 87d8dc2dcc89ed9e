"""Rules of the cache that `--break` takes out, to show that a run notices."""

from collections.abc import Callable
from math import inf
from typing import Any


def _replace(owner: Any, name: str, replacement: Callable[..., Any]) -> None:
    assert hasattr(owner, name), f"{owner} no longer has {name}"
    setattr(owner, name, replacement)


def second_look() -> None:
    """Stamps that are taken after a query are trusted without another look at the write stamp."""
    from autocache_refs.entries.fill import Fill

    _replace(Fill, "take_late", lambda fill, stamps, witnesses: fill.take(stamps))


def nested_hits() -> None:
    """A page or function does not depend on the cached functions that it hits."""
    from autocache_refs.rendering.output import Output

    _replace(Output, "_report_hit", lambda output, entry: None)


def lease() -> None:
    """The cache is trusted whatever has become of the follower."""
    from autocache_refs.writing import leases

    _replace(leases, "leased_until", lambda *arguments: inf)


def arrivals() -> None:
    """The follower does not tell a list of a row that joins it."""
    from autocache_refs.operations.following.rows import RowWrite

    _replace(RowWrite, "assigned", lambda write, column: [])


RULES = {rule.__name__.replace("_", "-"): rule for rule in (second_look, nested_hits, lease, arrivals)}
NEED_A_FOLLOWER = {"lease", "arrivals"}
