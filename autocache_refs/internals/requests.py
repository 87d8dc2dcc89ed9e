"""Seeing what code reads from a request, also through Django's sessions, CSRF protection and messages."""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from django.conf import settings
from django.contrib.sessions.backends import base, cache, cached_db, db, signed_cookies
from django.contrib.sessions.middleware import SessionMiddleware
from django.core.handlers.asgi import ASGIRequest
from django.core.handlers.wsgi import WSGIRequest
from django.core.signing import b62_decode
from django.http.request import HttpHeaders
from django.middleware import csrf
from django.middleware.common import CommonMiddleware
from django.utils.cache import get_conditional_response

from autocache_refs.internals.objects import evaluated, is_pending

_csrf: Any = csrf
_SESSION_MIDDLEWARE = {
    SessionMiddleware.process_request.__code__,
    SessionMiddleware.process_response.__code__,
}
_CSRF_KEYS = ("CSRF_COOKIE", "CSRF_COOKIE_NEEDS_UPDATE")
_ALPHABET = csrf.CSRF_ALLOWED_CHARS.encode()
_PLACES = bytes.maketrans(_ALPHABET, bytes(range(len(_ALPHABET))))
_LETTERS = bytes(_ALPHABET[number % len(_ALPHABET)] for number in range(256))
_UNEVEN = bytes(range(256 - 256 % len(_ALPHABET), 256))
# What a request has when it leaves Django's handler or test client, and what it works out for itself.
_OWN_ATTRIBUTES = frozenset(
    """
    environ scope META GET COOKIES headers path path_info script_name method content_type content_params
    resolver_match accepted_types accepted_types_by_precedence _stream _read_started _post_parse_error
    _encoding _current_scheme_host _dont_enforce_csrf_checks _body _post _files _upload_handlers
    """.split()  # noqa: SIM905
)
_DERIVED = ("accepted_types", "accepted_types_by_precedence", "_current_scheme_host")


class Watched(dict[str, Any]):
    """A copy of META, COOKIES or an ASGI scope that tells which keys are read. None stands for all."""

    __slots__ = ("on_read", "on_write", "unread")

    def __init__(self, items: Any, on_read: Callable[[str | None, FrameType], None]) -> None:
        super().__init__(items)
        self.on_read = on_read
        self.on_write: Callable[[Any, FrameType], None] | None = None
        self.unread = 0  # how often it has been taken from the request with no read to follow

    def __setitem__(self, key: str, value: Any) -> None:
        if self.on_write is not None:
            self.on_write((key,), sys._getframe(1))
        super().__setitem__(key, value)

    def update(self, *args: Any, **kwargs: Any) -> None:
        changes = dict(*args, **kwargs)
        if self.on_write is not None:
            self.on_write(changes, sys._getframe(1))
        super().update(changes)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return dict, (self.copy(),)

    def unwatched(self) -> dict[str, Any]:
        return dict(dict.items(self))


def _reading(name: str, *, whole: bool) -> Any:
    method = getattr(dict, name)

    def read(self: Watched, *args: Any) -> Any:
        self.unread -= self.unread > 0
        self.on_read(None if whole else args[0], sys._getframe(1))
        return method(self, *args)

    return read


for _name in ("__getitem__", "__contains__", "__delitem__", "get", "pop", "setdefault"):
    setattr(Watched, _name, _reading(_name, whole=False))
# With `__iter__` replaced, `dict(meta)` and `{**meta}` also come through these.
for _name in ("iter", "reversed", "len", "repr", "eq", "ne", "or", "ror"):
    setattr(Watched, f"__{_name}__", _reading(f"__{_name}__", whole=True))
for _name in ("keys", "values", "items", "copy", "popitem"):
    setattr(Watched, _name, _reading(_name, whole=True))


class _Cookies:
    """Stands in for `request.COOKIES`, since code in C, such as a JSON encoder, reads a dict unseen."""

    def __init__(self, parse: Any) -> None:
        self.parse = parse  # Django's cached property

    def __get__(self, request: Any, owner: Any = None) -> Any:
        if request is None or "COOKIES" not in vars(request):
            return self.parse.__get__(request, owner)
        if type(cookies := vars(request)["COOKIES"]) is Watched:
            cookies.unread += 1
        return cookies

    def __set__(self, request: Any, cookies: Any) -> None:
        vars(request)["COOKIES"] = cookies

    def __delete__(self, request: Any) -> None:
        if vars(request).pop("COOKIES", self) is self:
            raise AttributeError("COOKIES")


def count_unread_cookies() -> None:
    for kind in (WSGIRequest, ASGIRequest):
        kind.COOKIES = _Cookies(vars(kind)["COOKIES"])  # type: ignore[assignment]


class _Headers(HttpHeaders):
    """Django's own would walk all of META to answer for one header."""

    def __init__(self, attributes: dict[str, Any]) -> None:
        self._attributes = attributes  # the request's, since middleware may give it another META

    def __getitem__(self, key: str) -> Any:
        return self._attributes["META"][self.to_wsgi_name(key)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return HttpHeaders, (self._attributes["META"].copy(),)

    @property
    def _store(self) -> Any:  # type: ignore[override]
        return vars(HttpHeaders(self._attributes["META"]))["_store"]


def foreign_attribute(request: Any) -> str | None:
    """Something that was put on the request before now, from reads that were not seen."""
    attributes = vars(request)
    if attributes.keys() <= _OWN_ATTRIBUTES:
        return None
    return next((name for name in attributes.keys() - _OWN_ATTRIBUTES if attributes[name] is not None), None)


def substitute(request: Any, meta: Watched, cookies: Watched, scope: Watched | None) -> None:
    attributes = vars(request)
    for name in _DERIVED:
        attributes.pop(name, None)
    attributes.update(META=meta, COOKIES=cookies, headers=_Headers(attributes))
    if "environ" in attributes:
        attributes["environ"] = meta
    if scope is not None:
        attributes["scope"] = scope


def has_read_body(request: Any) -> bool:
    return bool(getattr(request, "_read_started", False) and getattr(request, "_body", True))


def is_routine(key: str, caller: FrameType, *, cookie: bool) -> bool:
    """Whether Django reads this for every page alike, to no effect or to one that a hit sees to itself."""
    code = caller.f_code
    if cookie and code in _SESSION_MIDDLEWARE:
        # With that setting, any page renews the session of a visitor who has one.
        return key == settings.SESSION_COOKIE_NAME and not settings.SESSION_SAVE_EVERY_REQUEST
    if caller.f_globals is vars(csrf):
        return key == settings.CSRF_COOKIE_NAME if cookie else key in _CSRF_KEYS
    if code is CommonMiddleware.process_request.__code__:
        return key == "HTTP_USER_AGENT" and not settings.DISALLOWED_USER_AGENTS
    return is_answering_conditions(caller)


def is_answering_conditions(caller: FrameType) -> bool:
    return caller.f_code is get_conditional_response.__code__


def is_csrf_secret(key: str) -> bool:
    return key == _CSRF_KEYS[0]


def is_rotating_csrf(caller: FrameType) -> bool:
    return caller.f_back is not None and caller.f_back.f_code is csrf.rotate_token.__code__


def csrf_secret_of(meta: Watched) -> str | None:
    return dict.get(meta, _CSRF_KEYS[0])


def _random_bytes(count: int) -> bytes:
    """Bytes that stand for each letter equally often. Django makes a system call for every letter."""
    found = b""
    while len(found) < count:
        found += os.urandom(2 * count).translate(None, _UNEVEN)
    return found[:count]


def csrf_secret_for(request: Any) -> str:
    """The secret in the visitor's cookie, or a new one."""
    secret: str = request.COOKIES.get(settings.CSRF_COOKIE_NAME, "")
    try:
        _csrf._check_token_format(secret)
    except csrf.InvalidTokenFormat:
        return _random_bytes(csrf.CSRF_SECRET_LENGTH).translate(_LETTERS).decode()
    return secret if len(secret) == csrf.CSRF_SECRET_LENGTH else _csrf._unmask_cipher_token(secret)


def csrf_token_for(secret: str) -> str:
    """As Django masks a secret."""
    mask = _random_bytes(len(secret))
    places = secret.encode().translate(_PLACES)
    cipher = bytes([(place + shift) % len(_ALPHABET) for place, shift in zip(places, mask, strict=True)])
    return (mask + cipher).translate(_LETTERS).decode()


def on_csrf_token(callback: Callable[[str | None], None]) -> None:
    """Call back with each token that is made, or with None if it is only made to have the cookie set."""
    mask = _csrf._mask_cipher_secret

    @functools.wraps(mask)
    def _mask_cipher_secret(secret: str) -> str:
        token: str = mask(secret)
        asker = sys._getframe(1).f_back
        discarded = asker is not None and asker.f_globals.get("__name__") == "django.views.decorators.csrf"
        callback(None if discarded else token)
        return token

    _csrf._mask_cipher_secret = _mask_cipher_secret


def on_session_use(used: Callable[[Any], None], loaded: Callable[[Any], None]) -> None:
    """`used` is given any session whose key is read, as it is for loading, and `loaded` a row's expiry."""
    session_base: Any = base.SessionBase
    store: Any = db.SessionStore
    get_key, set_key = session_base._session_key.fget, session_base._session_key.fset
    load, aload = store._get_session_from_db, store._aget_session_from_db

    def session_key(session: Any) -> Any:
        asker = sys._getframe(1).f_back
        if asker is None or asker.f_code not in _SESSION_MIDDLEWARE:
            used(session)
        return get_key(session)

    def told(row: Any) -> Any:
        if row is not None:
            loaded(row.expire_date)
        return row

    async def _aget_session_from_db(session: Any) -> Any:
        return told(await aload(session))

    session_base.session_key, session_base._session_key = (
        property(session_key),
        property(session_key, set_key),
    )
    store._get_session_from_db = lambda session: told(load(session))
    store._aget_session_from_db = _aget_session_from_db


def may_be_used_unseen(session: Any) -> bool:
    """Whether `on_session_use` could have missed it."""
    kind: Any = type(session)
    stock: Any = base.SessionBase
    return not issubclass(kind, stock) or kind.session_key is not stock.session_key or bool(session.accessed)


def is_session_followed(session: Any) -> bool:
    """Whether a change to it, or its end, shows in a table, in Django's cache or in its cookie."""
    known = (db, cached_db, cache, signed_cookies)
    return any(getattr(type(session), "load", None) is each.SessionStore.load for each in known)


def signed_session_expiry(session: Any) -> float | None:
    if not isinstance(session, signed_cookies.SessionStore) or not getattr(session, "_session_cache", None):
        return None
    return b62_decode(str(session.session_key).rsplit(":", 2)[1]) + session.get_session_cookie_age()


def has_messages(request: Any) -> bool:
    storage = getattr(request, "_messages", None)
    found = {} if storage is None else vars(storage)
    return bool(found.get("_loaded_data") or found.get("_queued_messages") or found.get("added_new"))


def issued_nonces(request: Any) -> Iterator[str]:
    """Django's and django-csp's."""
    for name in ("_csp_nonce", "csp_nonce"):
        nonce = vars(request).get(name)
        if not is_pending(nonce) and isinstance(text := evaluated(nonce), str) and text:
            yield text
