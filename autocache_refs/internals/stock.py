"""Telling Django's own code from what a site or another package has put in its place."""

import os
from typing import Any

import django

_DJANGO = os.path.dirname(django.__file__) + os.sep


def is_stock(thing: Any, *names: str) -> bool:
    """Whether each of these attributes, if it is there, is as Django wrote it."""
    # Not inspect.getattr_static(), which takes several times as long. This runs for every field at start-up.
    classes = thing.__mro__ if isinstance(thing, type) else type(thing).__mro__
    places = [getattr(thing, "__dict__", {}), *map(vars, classes)]
    for name in names:
        if (found := next((place[name] for place in places if name in place), None)) is not None:
            for inner in ("func", "fget", "__func__"):
                found = getattr(found, inner, found)
            code = getattr(found, "__code__", None)  # which functools.wraps() does not copy
            if not (code and code.co_filename.startswith(_DJANGO)):
                return False
    return True
