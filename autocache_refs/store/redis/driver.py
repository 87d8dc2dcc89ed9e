"""redis-py or valkey-py, whichever the backend uses. The other need not be installed."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

# Both libraries take the code off the errors that they have a class for, and they differ in which those are.
_CODES = {
    "AskError": "ASK",
    "ClusterCrossSlotError": "CROSSSLOT",
    "ClusterDownError": "CLUSTERDOWN",
    "MasterDownError": "MASTERDOWN",
    "MovedError": "MOVED",
    "NoPermissionError": "NOPERM",
    "NoScriptError": "NOSCRIPT",
    "OutOfMemoryError": "OOM",
    "ReadOnlyError": "READONLY",
    "TryAgainError": "TRYAGAIN",
}
REDIRECTS = {"MOVED", "ASK"}
CLUSTER_ERRORS = REDIRECTS | {"CROSSSLOT", "CLUSTERDOWN", "TRYAGAIN"}
# These describe the server's state at the moment, and say nothing of what it supports.
_PASSING = {"BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "TRYAGAIN"}


class ErrorReply(Exception):
    """An error that a server answered with."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.code, _, self.detail = text.partition(" ")

    @classmethod
    def of(cls, error: Exception) -> "ErrorReply":
        code, text = _CODES.get(type(error).__name__), str(error.args[0] if error.args else "")
        return cls(f"{code} {text}" if code else text)

    @property
    def is_passing(self) -> bool:
        return self.code in _PASSING

    @property
    def is_out_of_memory(self) -> bool:
        return "OOM " in str(self)  # a script's error quotes it

    @property
    def is_refusal(self) -> bool:
        """Whether the command itself is unwelcome. Servers and proxies say so in too many ways to list."""
        return not (self.is_passing or self.is_out_of_memory or self.code in (*REDIRECTS, "WRONGTYPE"))

    def redirect(self) -> tuple[int, str, int]:
        """The slot, host and port that MOVED or ASK names."""
        slot, address = self.detail.split()[:2]
        host, _, port = address.rpartition(":")
        return int(slot), host, int(port)


class Driver:
    def __init__(self, package: str) -> None:
        exceptions = import_module(f"{package}.exceptions")
        self.Error: type[Exception] = getattr(exceptions, f"{package.title()}Error")
        self.ConnectionError: type[Exception] = exceptions.ConnectionError
        self.ResponseError: type[Exception] = exceptions.ResponseError
        self.Sentinel: Any = import_module(f"{package}.sentinel").Sentinel
        self.key_slot: Callable[[bytes], int] = import_module(f"{package}.crc").key_slot
        self._connections = import_module(f"{package}.connection")
        self.pack_command: Callable[[Any], bytes] | None
        try:
            self.pack_command = import_module("hiredis" if package == "redis" else "libvalkey").pack_command
        except (ImportError, AttributeError):
            self.pack_command = None

    def blocking_class(self, kind: type[Any]) -> Any:
        """The library's own blocking class of the same transport, for a Sentinel's or an asyncio class."""
        names = {base.__name__ for base in kind.__mro__}
        name = next((each for each in ("SSLConnection", "UnixDomainSocketConnection") if each in names), None)
        return getattr(self._connections, name or "Connection")


_driver = cache(Driver)


def driver_of(pool: Any) -> Driver:
    packages = {base.__module__.partition(".")[0] for base in pool.connection_class.__mro__}
    return _driver("valkey" if "valkey" in packages else "redis")
