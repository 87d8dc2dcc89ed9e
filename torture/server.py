"""The run's own Redis, on loopback."""

import signal
import socket
import subprocess
from pathlib import Path
from random import Random

import redis

from torture.waiting import RunFailed, wait_for


class RedisServer:
    def __init__(self, folder: Path) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]
        self.folder, self.url = folder, f"redis://127.0.0.1:{self.port}"
        self.process: subprocess.Popen[bytes] | None = None

    def _client(self) -> redis.Redis:
        return redis.Redis.from_url(self.url, socket_timeout=10)

    def start(self) -> None:
        options = ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", str(self.folder), "--save", ""]
        # In a session of its own, so that Ctrl-C leaves the order of the clean-up to the run.
        self.process = subprocess.Popen(
            ["redis-server", *options], stdout=subprocess.DEVNULL, start_new_session=True
        )
        if not wait_for(self._answers, 20):
            raise RunFailed("Redis did not start.")

    def _answers(self) -> bool:
        assert self.process is not None
        try:
            with self._client() as client:
                # Somebody else may have taken the port meanwhile.
                return bool(client.info("server")["process_id"] == self.process.pid and client.ping())
        except redis.RedisError:
            return False

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait(20)

    def pause(self) -> None:
        assert self.process is not None
        self.process.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        assert self.process is not None
        self.process.send_signal(signal.SIGCONT)

    def take_snapshot(self) -> None:
        with self._client() as client:
            client.save()

    def discard_snapshot(self) -> None:
        (self.folder / "dump.rdb").unlink(missing_ok=True)

    def evict(self, share: float, random: Random) -> int:
        """Delete keys of any kind: entries, stamps, holds, claims and the journal."""
        with self._client() as client:
            doomed = [key for key in client.keys("*") if random.random() < share]
            return int(client.delete(*doomed)) if doomed else 0
