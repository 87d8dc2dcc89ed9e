"""Downloads on disk, and whether each was marked stale after it began."""

import secrets
from pathlib import Path

from autocache_refs.references.formats.writing import locked, replace, write_records
from autocache_refs.references.kinds import Records
from autocache_refs.support.logs import warn


def _token(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
    except OSError:
        return None


class Mirror:
    """One download and its conversion. The stamp is a file too, so that a mark outlives the process."""

    def __init__(self, folder: Path, download: Path, converted: Path) -> None:
        self._folder, self.download, self.converted = folder, download, converted
        self._stamp = download.with_name(f".{download.name}.stamp")
        self._filled_under = download.with_name(f".{download.name}.filled")
        self._mark_lost = False
        self.etag: str | None = None

    def stamp(self) -> bytes | None:
        return _token(self._stamp)

    def is_good(self) -> bool:
        stamp = self.stamp()
        intact = stamp is not None and stamp == _token(self._filled_under)
        return intact and not self._mark_lost and self.download.is_file()

    def invalidate(self) -> None:
        try:
            replace(self._stamp, secrets.token_hex(16).encode())
        except OSError as error:
            self._mark_lost = True
            warn("The download %s could not be marked stale on disk: %s", str(self.download), error)

    def keep(self, stamp: bytes | None, etag: str | None, new: tuple[bytes, Records] | None) -> None:
        """`stamp` is from before the request. `new` is None if the server confirmed what is on disk."""
        try:
            with locked(self._folder):  # the ETag must be that of the file which is written last
                if stamp is None or stamp != self.stamp():
                    return
                if new is not None:
                    self.etag = None
                    replace(self.download, new[0])
                    write_records(self.converted, new[1])
                    self.etag = etag
                if _token(self._filled_under) != stamp:
                    replace(self._filled_under, stamp)
                self._mark_lost = False
        except OSError as error:
            warn("The download %s could not be kept on disk: %s", str(self.download), error)
