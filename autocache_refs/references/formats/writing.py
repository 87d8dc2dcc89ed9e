"""Replacing a file so that readers see the old one or the new one."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from django.core.files import locks

from autocache_refs.references.kinds import Records
from autocache_refs.references.records import dumps


def write_records(path: Path, records: Records) -> None:
    replace(path, f"{dumps(records, indent=4)}\n".encode())


def replace(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            old = path.stat()
            draft.chmod(stat.S_IMODE(old.st_mode))
            # Readers go by the mtime, and two writes can fall within one tick of the clock.
            if draft.stat().st_mtime_ns <= old.st_mtime_ns:
                os.utime(draft, ns=(old.st_atime_ns, old.st_mtime_ns + 1000))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Exclude other threads and processes. The system releases the lock of one that dies."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("ab") as file:
        locks.lock(file, locks.LOCK_EX)
        try:
            yield
        finally:
            locks.unlock(file)
