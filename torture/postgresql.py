"""A PostgreSQL of one's own, on loopback, that can be followed, restarted and reconfigured."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

from torture.waiting import RunFailed, wait_for


def programs() -> Path | None:
    """The folder of the server's programs, which Debian keeps off the PATH."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    installed = [each.parent for each in Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    return max(installed, key=lambda each: float(each.parent.name), default=None)


class PostgreSQLServer:
    def __init__(self, **settings: str) -> None:
        if (folder := programs()) is None:
            raise RunFailed("PostgreSQL's server is not installed.")
        self.programs = folder
        self.settings = {"wal_level": "logical", "fsync": "off", "shared_buffers": "32MB", **settings}
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]
        self.url = f"postgres://postgres@127.0.0.1:{self.port}/"
        self.process: subprocess.Popen[bytes] | None = None
        # It refuses to run as root, and its own user may have no way into root's TMPDIR.
        as_root = os.geteuid() == 0
        self.folder = Path(tempfile.mkdtemp(prefix="autocache-postgresql-", dir="/tmp" if as_root else None))
        self._as_owner: dict[str, Any] = {"cwd": self.folder, "user": "postgres" if as_root else None}
        if as_root:
            shutil.chown(self.folder, "postgres")

    def __enter__(self) -> Self:
        try:
            self.create()
        except BaseException:
            self.remove()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.remove()

    def create(self) -> None:
        options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        command = [self.programs / "initdb", "-D", self.folder, *options]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as_owner)
        self.start()

    def remove(self) -> None:
        self.stop(signal.SIGQUIT)
        shutil.rmtree(self.folder)

    def start(self) -> None:
        address = ["-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        settings = [f"--{name}={value}" for name, value in self.settings.items()]
        with (self.folder / "log").open("ab") as log:
            # In a session of its own, so that Ctrl-C leaves the order of the clean-up to the caller.
            self.process = subprocess.Popen(
                [self.programs / "postgres", "-D", self.folder, *address, *settings],
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self._as_owner,
            )
        probe = [self.programs / "pg_isready", "-q", "-d", self.url + "postgres"]
        if not wait_for(lambda: subprocess.run(probe).returncode == 0, 60, 0.05):
            raise RunFailed(f"PostgreSQL did not start.\n{(self.folder / 'log').read_text()}")

    def stop(self, how: signal.Signals = signal.SIGINT) -> None:
        """SIGINT is its fast shutdown, and SIGQUIT is as good as a crash."""
        if self.process is not None:
            self.process.send_signal(how)
            self.process.wait(60)
