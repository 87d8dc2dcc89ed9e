"""The `cached` decorator."""

import functools
import inspect
import pickle
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar, cast, overload

from asgiref.sync import iscoroutinefunction
from django.conf import settings
from django.urls import get_script_prefix, get_urlconf
from django.utils import timezone, translation

from autocache_refs.entries.recording import Recording, Refusal, recording
from autocache_refs.rendering.arguments import Before
from autocache_refs.rendering.circumstances import site_variation
from autocache_refs.rendering.identity import (
    CACHED_FUNCTION,
    Closure,
    NoIdentity,
    definition,
    identity,
)
from autocache_refs.rendering.loader import DEFAULT_TIMEOUT, OutputRegion, region_for
from autocache_refs.rendering.needs import Needs
from autocache_refs.rendering.output import Output, Refused
from autocache_refs.rendering.release import checksum_of, release
from autocache_refs.schema.options import Mode, clean_options
from autocache_refs.store.entry import dumps
from autocache_refs.support.keys import digest
from autocache_refs.support.scopes import bypassing

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

MAX_SIZE = 1024 * 1024
CLOSURE = "variables that it closes over"


class Call(Output[T]):
    """Output that is made from named arguments: a function's or a fragment's."""

    def __init__(
        self, region: OutputRegion, timeout: float | None, name: str, code: str, arguments: dict[str, Any]
    ) -> None:
        super().__init__(region, timeout)
        self.name, self.code, self.arguments = name, code, arguments
        self._before: Before | None = None

    def is_off(self) -> bool:
        if self.timeout == 0 and (outer := recording.get()) is not None:
            outer.refuse(Refusal("a part of it has a timeout of 0", self.name))
        if off := self.region.off or self.timeout == 0 or bypassing.get():
            self.region.counters.cache_disabled += 1
        return off

    def identify(self) -> None:
        self.group = digest(f"{release()}{self.code}")
        urlconf = get_urlconf()
        surroundings = (
            (translation.get_language(), str(timezone.get_current_timezone()), site_variation()),
            (
                getattr(urlconf, "__name__", urlconf) or getattr(settings, "ROOT_URLCONF", None),
                get_script_prefix(),
                self.timeout,
            ),
        )
        self.identity = f"{surroundings}{[self._spell(*each) for each in self.arguments.items()]}"

    def _spell(self, name: str, value: Any) -> tuple[str, str]:
        try:
            return name, identity(value, by_state=name in ("self", CLOSURE))
        except NoIdentity as error:
            raise TypeError(
                f"The {self.kind} {self.name} cannot be cached by {name!r}: {error}. "
                "Pass plain values, model instances or querysets."
            ) from None

    def begin(self) -> None:
        self._before = Before(self.arguments.values())

    def require_unchanged_arguments(self) -> None:
        if self._before is not None and not self._before.is_unchanged():
            raise Refused("it changed one of its arguments")


class FunctionCall(Call[Any]):
    kind = "function"

    def pack(self, result: Any, active: Recording) -> bytes:
        self.require_unchanged_arguments()
        try:
            data = dumps(result)  # which evaluates querysets
        except Exception as error:
            raise Refused("its result cannot be pickled", f"{type(error).__name__}: {error}") from None
        if len(data) > MAX_SIZE:
            raise Refused("its result is too large", f"{len(data)} bytes")
        return data

    def unpack(self, needs: Needs) -> Any:
        return pickle.loads(needs.output)

    def is_same(self, stored: bytes, fresh: bytes) -> bool:
        try:
            return (
                stored == fresh
                or len({identity(pickle.loads(each), by_state=True) for each in (stored, fresh)}) == 1
            )
        except NoIdentity:
            return False


@overload
def cached(function: F, /) -> F: ...
@overload
def cached(
    *, timeout: float | timedelta | None = ..., backend: str | None = ..., mode: Mode | str | None = ...
) -> Callable[[F], F]: ...
def cached(
    function: Any = None, /, *, timeout: Any = DEFAULT_TIMEOUT, backend: str | None = None, mode: Any = None
) -> Any:
    """Keep a function's result until something that it read changes, or for `timeout` seconds at most."""
    given = {name: value for name, value in (("backend", backend), ("mode", mode)) if value is not None}
    options = clean_options({"timeout": timeout, **given}, "cached()")
    decorate = functools.partial(
        _decorate, timeout=options["timeout"], backend=backend, mode=options.get("mode")
    )
    return decorate if function is None else decorate(function)


def _decorate(function: F, timeout: float | None, backend: str | None, mode: str | None) -> F:
    if isinstance(function, classmethod | staticmethod):
        return cast(F, type(function)(_decorate(function.__func__, timeout, backend, mode)))
    if not inspect.isfunction(function):
        raise TypeError(f"cached() takes a function, and its options by name. It was given {function!r}.")
    name = f"{function.__module__}.{function.__qualname__}"
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError(f"{name} is a generator, which runs after it has returned. Return a list instead.")
    # Its module may lie outside the site's own packages, which are all that `release` looks at.
    code = f"{definition(function)} {checksum_of(function.__code__.co_filename)}"
    signature, closure = inspect.signature(function, follow_wrapped=False), Closure(function)
    plain = [each.name for each in signature.parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD]
    all_plain = len(plain) == len(signature.parameters)
    # Behind another decorator, a method's instance is the first of *args.
    hidden_self = not plain and next(iter(inspect.signature(function).parameters), None) == "self"

    def call_of(args: Any, kwargs: Any) -> FunctionCall:
        if all_plain and not kwargs and len(args) == len(plain):
            arguments = dict(zip(plain, args, strict=True))
        elif hidden_self and args:
            arguments = {"self": args[0], "args": args[1:], "kwargs": kwargs}
        else:
            arguments = signature.bind(*args, **kwargs).arguments
        if closure.cells and (reassigned := closure.reassigned()):
            arguments[CLOSURE] = reassigned
        return FunctionCall(region_for("functions", backend, mode), timeout, name, code, arguments)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        call = call_of(args, kwargs)
        return function(*args, **kwargs) if call.is_off() else call.get(lambda: function(*args, **kwargs))

    @functools.wraps(function)
    async def async_wrapper(*args: Any, **kwargs: Any) -> Any:
        call = call_of(args, kwargs)
        return await (
            function(*args, **kwargs) if call.is_off() else call.aget(lambda: function(*args, **kwargs))
        )

    chosen = async_wrapper if iscoroutinefunction(function) else wrapper
    vars(chosen)[CACHED_FUNCTION] = function
    return cast(F, chosen)
