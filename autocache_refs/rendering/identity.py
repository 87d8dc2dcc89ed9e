"""Spelling out a value, so that two that are spelled alike cannot give different output."""

import dataclasses
import datetime
import decimal
import dis
import sys
import uuid
from enum import Enum
from fractions import Fraction
from pathlib import PurePath
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary
from zoneinfo import ZoneInfo

from django.core.paginator import Page
from django.db.models import Manager, Model, Prefetch, Q, QuerySet
from django.db.models.expressions import Combinable
from django.db.models.fields.files import FieldFile
from django.http import HttpRequest, QueryDict
from django.utils.functional import LazyObject, Promise

from autocache_refs.internals.objects import evaluated, instance_state, is_pending, queryset_state
from autocache_refs.support.keys import digest

SIMPLE = frozenset(
    {type(None), bool, int, float, complex, str, bytes, range, Fraction, decimal.Decimal, uuid.UUID}
    | {datetime.date, datetime.timedelta, datetime.timezone, ZoneInfo, type(...)}
)
_CONTAINERS = (list, tuple, dict, set, frozenset)
# Values in all but name. Subclasses of the first few count with their own attributes.
_BY_STATE = (
    *SIMPLE,
    *_CONTAINERS,
    bytearray,
    datetime.time,
    PurePath,
    QueryDict,
    Prefetch,
    Q,
    Combinable,
    FieldFile,
)
# By name, since their app may not be installed.
_OF_AUTH = (
    "django.contrib.auth.models.AnonymousUser",
    "django.contrib.auth.context_processors.PermWrapper",
    "django.contrib.auth.context_processors.PermLookupDict",
)

# The attribute by which a cached function leads to the one that it wraps.
CACHED_FUNCTION = "_autocache_function"
_marks: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


class NoIdentity(TypeError):
    def __init__(self, value: Any) -> None:
        super().__init__(f"a value of type {type(value).__qualname__} has no stable identity")


def identity(value: Any, *, by_state: bool = False) -> str:
    """With `by_state`, an object of any class counts by its attributes. Raises NoIdentity."""
    try:
        return _Speller().spell(value, by_state)
    except RecursionError:
        raise NoIdentity(value) from None


def _name(named: Any) -> str:
    return f"{named.__module__}.{named.__qualname__}"


def _is_importable(named: Any) -> bool:
    found = sys.modules.get(named.__module__)
    for part in named.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is named or named.__module__ == "builtins"


class _Speller:
    def __init__(self, *, evaluates: bool = True) -> None:
        self.evaluates = evaluates  # which must not happen while a module is being imported
        self.enclosing: dict[int, int] = {}  # the depth of each value that is being spelled

    def spell(self, value: Any, by_state: bool) -> str:
        if type(value) in SIMPLE:
            return repr(value)
        if (depth := self.enclosing.get(id(value))) is not None:
            return f"^{depth}"
        self.enclosing[id(value)] = len(self.enclosing)
        try:
            return self._compound(value, by_state)
        finally:
            del self.enclosing[id(value)]

    def _each(self, values: Any, by_state: bool) -> list[str]:
        return [repr(each) if type(each) in SIMPLE else self.spell(each, by_state) for each in values]

    def _compound(self, value: Any, by_state: bool) -> str:
        kind = type(value)
        if kind is tuple or kind is list:
            return f"{kind.__name__}({','.join(self._each(value, by_state))})"
        if kind is dict:
            return f"dict({','.join(self._each(value.items(), by_state))})"
        if kind is set or kind is frozenset:
            return f"{kind.__name__}({','.join(sorted(self._each(value, by_state)))})"
        if kind is datetime.datetime or kind is datetime.time:
            return f"{value.replace(tzinfo=None)!r}{self.spell(value.tzinfo, True)}"
        if not self.evaluates and issubclass(kind, Promise):
            return self._state(value)
        if not self.evaluates and (is_pending(value) or issubclass(kind, QuerySet | Manager)):
            raise NoIdentity(value)
        if issubclass(kind, LazyObject):
            return self.spell(evaluated(value), by_state)
        if issubclass(kind, Model):
            return f"Model{self.spell(instance_state(value), True)}"
        if issubclass(kind, QuerySet | Manager):
            queryset = value.all() if issubclass(kind, Manager) else value
            return f"{_name(kind)}{self.spell(queryset_state(queryset), True)}"
        if issubclass(kind, Promise):
            return f"lazy({self.spell(str(value), False)})"
        if issubclass(kind, Enum):
            return f"{_name(kind)}({self.spell(value.value, True)})"
        if issubclass(kind, Page):
            paginator = value.paginator
            state = (value.number, value.object_list, paginator.count, paginator.per_page, paginator.orphans)
            return f"{_name(kind)}{self.spell((*state, paginator.object_list), by_state)}"
        if issubclass(kind, type | BuiltinFunctionType | FunctionType | MethodType | ModuleType | CodeType):
            return self._code(value, by_state)
        if issubclass(kind, HttpRequest) or kind is object:
            raise NoIdentity(value)
        if (
            by_state
            or issubclass(kind, _BY_STATE)
            or dataclasses.is_dataclass(kind)
            or _name(kind) in _OF_AUTH
        ):
            return self._state(value)
        raise NoIdentity(value)

    def _code(self, value: Any, by_state: bool) -> str:
        if isinstance(value, ModuleType):
            return f"module({value.__name__})"
        if isinstance(value, CodeType):
            parts = (value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars)
            return digest(self.spell(parts, True))
        if isinstance(value, MethodType):
            return f"method{self.spell((value.__func__, value.__self__), by_state)}"
        if isinstance(value, BuiltinFunctionType):
            owner = value.__self__
            return f"{_name(value)}({self.spell(owner, by_state)})"
        if _is_importable(value):
            return _name(value)
        if isinstance(value, type):
            return f"{_name(value)}@{local_mark(value)}"
        if not by_state:
            raise NoIdentity(value)
        return definition(vars(value).get(CACHED_FUNCTION, value), self)

    def _state(self, value: Any) -> str:
        """As pickle would take it apart, which refuses whatever has state that Python cannot see."""
        try:
            parts = value.__reduce_ex__(4)
        except Exception:
            raise NoIdentity(value) from None
        if isinstance(parts, str):
            return f"{type(value).__module__}.{parts}"
        _, arguments, state, items, pairs = (*parts, None, None, None)[:5]
        if isinstance(value, set | frozenset):
            arguments = set(value)
        whole = (type(value), arguments, state, list(items or ()), list(pairs or ()))
        return self.spell(whole, True)


def local_mark(named: Any) -> str:
    """Tells apart, within this process only, two classes or functions that one piece of code has made."""
    return _marks.setdefault(named, uuid.uuid4().hex)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


class Closure:
    """The variables of an enclosing function that a function reads, and that may be assigned again."""

    def __init__(self, function: Any) -> None:
        self.cells: list[tuple[str, CellType, Any]] = []
        while isinstance(function, FunctionType):
            code = function.__code__
            own = {each.argval for each in dis.get_instructions(code) if each.opname == "STORE_DEREF"}
            cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
            self.cells += [(name, cell, _contents(cell)) for name, cell in cells if name not in own]
            function = getattr(function, "__wrapped__", None)

    def reassigned(self) -> list[tuple[str, Any]]:
        return [(name, now) for name, cell, first in self.cells if (now := _contents(cell)) is not first]


def definition(function: Any, speller: _Speller | None = None) -> str:
    """A function's name, code and defaults, and what it closes over at this moment."""
    speller, parts = speller or _Speller(evaluates=False), [_name(function)]
    given = [function.__code__, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    given += map(_contents, function.__closure__ or ())
    for value in given:
        try:
            parts.append(speller.spell(value, True))
        except (NoIdentity, RecursionError):
            # What a module defines is defined once, so its name is enough.
            parts.append(
                local_mark(function) if "<" in function.__qualname__ or function.__closure__ else "?"
            )
    return digest(repr(parts))
