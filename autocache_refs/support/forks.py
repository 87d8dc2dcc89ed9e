"""Starting afresh in a forked child, which has its parent's locks but not the threads that held them."""

import os
from typing import Protocol
from weakref import WeakValueDictionary


class Threaded(Protocol):
    def _forget_threads(self) -> None: ...


# By id, since a site's own backend may not be hashable.
_watched: WeakValueDictionary[int, Threaded] = WeakValueDictionary()


def watch(owner: Threaded) -> None:
    _watched[id(owner)] = owner


def _after_fork() -> None:
    for owner in list(_watched.values()):
        owner._forget_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
