"""Telling every process that a database's catalogue has changed.

A writer uses its catalogue for one LEASE after it last found the catalogue's stamp unchanged. So
whoever finds a change holds the tables that it concerns, drops that stamp, and waits for one
LEASE before releasing them. By then nobody can be writing under the old catalogue.
"""

import json
from contextlib import suppress
from time import sleep, time
from typing import Any

from autocache_refs.schema.aliases import realms_like
from autocache_refs.schema.catalogue.graph import Catalogue, watched_as, watched_by_name
from autocache_refs.schema.stamps import catalogue_stamp
from autocache_refs.schema.tables import watched
from autocache_refs.store.base import Item, Store, StoreError
from autocache_refs.store.stores import store_for
from autocache_refs.support.keys import digest
from autocache_refs.support.resets import until_reset
from autocache_refs.writing.changes import Change
from autocache_refs.writing.delivery import Delivery

LEASE = 0.1
# Losing the stamp only has each writer ask the database once more.
_STAMP_TIMEOUT = 24 * 3600


@until_reset
def _backends() -> list[str]:
    return sorted({alias for table in watched().tables.values() for alias in table.backends})


def _messenger() -> Store | None:
    """A cache that other processes share, and that can be asked in the middle of a statement."""
    stores = map(store_for, _backends())
    return next((store for store in stores if store.can_fail and not store.in_database), None)


def token(realm: str) -> bytes | None:
    """It changes with each announcement. None if there is no cache to say."""
    if (store := _messenger()) is not None:
        with suppress(StoreError):
            return store.take([catalogue_stamp(realms_like(realm)[0])], _STAMP_TIMEOUT, None)[0][0]
    return None


def share_look(realm: str, catalogue: Catalogue) -> None:
    """Say, for one second, that the database was just found to have this catalogue."""
    if (store := _messenger()) is not None:
        with suppress(StoreError):
            store.put([Item(_seen_key(store, realm, catalogue), repr(time()).encode(), 1)], None)


def was_seen(realm: str, catalogue: Catalogue) -> bool:
    if (store := _messenger()) is not None:
        with suppress(StoreError, ValueError):
            seen_at = store.fetch([_seen_key(store, realm, catalogue)], ()).values[0]
            return abs(time() - float(seen_at or 0)) < 1  # some backends keep a key for longer than asked
    return False


def _seen_key(store: Store, realm: str, catalogue: Catalogue) -> str:
    return f"{_key(store, realm)}:{digest(repr(catalogue.fingerprint))}"


def concerns_nothing(catalogue: Catalogue) -> bool:
    return not any(map(catalogue.digest_of, watched_by_name()))


def announce(
    connection: Any, realm: str, database: str, catalogue: Catalogue, *, in_transaction: bool
) -> set[str]:
    """Invalidate what was cached under another catalogue. Returns the caches that could not be told.

    Each cache keeps a record of the last one announced, so a process that has just started can tell
    what has changed, and only the first to notice pays for it. Each `database` that is chosen with
    USE has a record of its own.
    """
    digests = {name: catalogue.digest_of(name) for name in watched_by_name()}
    records, failed, names = {}, set(), set[str]()
    for store in map(store_for, _backends()):
        try:
            record = _decode(store.fetch([_key(store, realm, database)], ()).values[0])
        except StoreError:
            failed.add(store.alias)
            continue
        if differing := {name for name in digests if record.get(name, "") != digests[name]}:
            records[store] = {name: each for name, each in (record | digests).items() if each}
            names |= differing
    if not names:
        return failed
    delivery = Delivery(connection, realm, map(Change, watched_as(names)))
    delivery.hold(in_transaction=False)
    try:
        if (messenger := _messenger()) is not None:
            with suppress(StoreError):  # a writer who cannot reach it either asks the database
                messenger.drop([catalogue_stamp(realms_like(realm)[0])])
        sleep(LEASE)
    finally:
        delivered = delivery.release(in_transaction=in_transaction)
    for store, record in records.items() if delivered else ():
        with suppress(StoreError):  # then the next process announces it again
            store.put([Item(_key(store, realm, database), json.dumps(record).encode(), None)], None)
    return failed


def _key(store: Store, realm: str, database: str = "") -> str:
    return f"{store.prefix}catalogue:{realms_like(realm)[0]}{database and ':' + digest(database)}"


def _decode(data: bytes | None) -> dict[str, str]:
    try:
        record = json.loads(data or b"{}")
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
