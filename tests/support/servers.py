"""Servers that tests start for themselves, on loopback."""

import gc
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest


def missing(reason):
    """Skip for lack of a server or tool, or fail where everything must be present."""
    if os.environ.get("TEST_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(program):
    return shutil.which(program) or missing(f"{program} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=20):
    """Poll for something that another process brings about, and return it."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false after {seconds} s: {condition}")
        time.sleep(0.01)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    """A child process that listens on a port, and can be killed, paused and started again."""

    def __init__(self, command, port, **popen):
        self.command, self.port, self.popen = [str(word) for word in command], port, popen
        self.start()

    def start(self):
        self.process = subprocess.Popen(self.command, **{"stdout": subprocess.DEVNULL, **self.popen})
        wait_for(lambda: listening(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, f"{self.command} exited"

    def kill(self):
        self.process.kill()
        self.process.wait()

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self

    def __exit__(self, *exc):
        self.kill()


class RedisServer(Server):
    def __init__(self, folder, *options, port=None):
        import redis

        port = port or free_port()
        self.url = f"redis://127.0.0.1:{port}"
        self.client = redis.Redis("127.0.0.1", port, socket_timeout=5)
        os.makedirs(folder, exist_ok=True)
        base = ["--bind", "127.0.0.1", "--port", port, "--dir", folder, "--save", ""]
        super().__init__([require("redis-server"), *base, *options], port)


class MemcachedServer(Server):
    def __init__(self):
        port = free_port()
        as_root = ["-u", "root"] if os.geteuid() == 0 else []
        super().__init__([require("memcached"), "-l", "127.0.0.1", "-p", port, *as_root], port)


@contextmanager
def round_trips(server, expected):
    """Count by the server's own tally of reads from its sockets."""
    # A socket that closes counts as a read, so let the server see abandoned connections go first.
    gc.collect()
    server.client.ping()
    before = server.client.info("stats")["total_reads_processed"]
    yield
    found = server.client.info("stats")["total_reads_processed"] - before - 1
    assert found == expected, f"expected {expected} round trips, got {found}"
