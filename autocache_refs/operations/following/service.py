"""`manage.py autocache follow`: a follower for each database, until a signal says to stop."""

import signal
import threading
from collections.abc import Callable
from time import monotonic

from django.db import connections

from autocache_refs.operations.following.follower import Follower
from autocache_refs.operations.following.server import SetupError
from autocache_refs.schema.tables import watched
from autocache_refs.writing.leases import followed

# A follower that a server keeps waiting for longer is left behind. Its lease and slot end by themselves.
STOP_SECONDS = 3


def follow(report: Callable[[str], object], stopping: threading.Event) -> None:
    """Raises what ended a follower, having stopped the others."""
    if not followed():
        raise SetupError("No database is followed. Name one, as in AUTOCACHE = {'FOLLOW': ['default']}.")
    for database in followed():
        if connections[database.alias].vendor != "postgresql":
            raise SetupError(f"Only PostgreSQL can be followed, which {database.alias!r} is not.")
    if not watched().tables:
        raise SetupError("No model is cached, so there is nothing to follow.")
    errors: list[BaseException] = []

    def run(follower: Follower) -> None:
        try:
            follower.run()
        except BaseException as error:
            errors.append(error)
        finally:
            stopping.set()
            connections.close_all()

    followers = [Follower(database, stopping, report) for database in followed()]
    threads = [threading.Thread(target=run, args=[each], daemon=True) for each in followers]
    for thread in threads:
        thread.start()
    stopping.wait()
    deadline = monotonic() + STOP_SECONDS
    for follower, thread in zip(followers, threads, strict=True):
        while thread.is_alive() and monotonic() < deadline:
            threading.Thread(target=follower.interrupt, daemon=True).start()  # which can hang too
            thread.join(0.5)
    if errors:
        raise errors[0]


def stop_on_signals() -> threading.Event:
    stopping = threading.Event()

    def stop(*args: object) -> None:
        # The signal may have interrupted this thread while it held the event's lock.
        threading.Thread(target=stopping.set).start()

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, stop)
    return stopping
