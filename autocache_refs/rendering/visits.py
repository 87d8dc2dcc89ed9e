"""What the code behind a page reads from its request."""

import functools
import time
from contextvars import ContextVar
from types import FrameType
from typing import Any

from autocache_refs.entries.recording import Recording, Refusal, recording
from autocache_refs.internals import requests
from autocache_refs.rendering.circumstances import Question

visit: ContextVar["Visit | None"] = ContextVar("autocache_visit", default=None)


class Visit:
    """Puts watched copies in the request. The originals stay as they arrived, to answer questions."""

    def __init__(self, request: Any, active: Recording) -> None:
        self.request, self.active, self.open = request, active, True
        self.original = request.META
        self.questions: set[Question] = set()
        self.tokens: list[str] = []  # the CSRF tokens that were issued
        self.wants_csrf_cookie = False
        self.answers_conditions = False  # whether the site itself would answer If-Modified-Since
        self.sessions: dict[int, Any] = {}  # those that were looked at
        self.cookies = requests.Watched(request.COOKIES, self._read_cookie)
        self.meta = requests.Watched(request.META, self._read_meta)
        self.meta.on_write = self._wrote_meta
        scope = getattr(request, "scope", None)
        requests.substitute(
            request,
            self.meta,
            self.cookies,
            None if scope is None else requests.Watched(scope, self._read_scope),
        )
        self._cookies_read = False

    def close(self) -> None:
        self.open = False
        self.original.update(self.meta.unwatched())  # for the server's log, and for WSGI middleware

    def allow_for_unseen_reads(self, content: bytes) -> None:
        """Code in C can read a whole dict without calling any of its methods."""
        if self.cookies.unread:
            self.questions.add(("META key", "HTTP_COOKIE"))
        if all(str(key).encode(errors="ignore") in content for key in self.original):
            self.active.refuse(Refusal("it read every META key of the request"))

    def _note(self, topic: str, key: Any, *, routine: bool = False) -> None:
        if not self.open:
            return
        _note_request_read()
        if key is None:
            self.active.refuse(Refusal(f"it read every {topic} of the request"))
        elif not routine and isinstance(key, str):
            self.questions.add((topic, key))

    def _read_meta(self, key: str | None, caller: FrameType) -> None:
        routine = key is not None and requests.is_routine(key, caller, cookie=False)
        self.answers_conditions |= routine and requests.is_answering_conditions(caller)
        if key is not None and not routine and requests.is_csrf_secret(key):
            self.active.refuse(Refusal("it read the CSRF secret"))
        self._note("META key", key, routine=routine)

    def _read_cookie(self, key: str | None, caller: FrameType) -> None:
        self._cookies_read = True
        self._note("cookie", key, routine=key is not None and requests.is_routine(key, caller, cookie=True))

    def _read_scope(self, key: str | None, caller: FrameType) -> None:
        self._note("scope key", key)

    def _wrote_meta(self, keys: Any, caller: FrameType) -> None:
        if requests.is_rotating_csrf(caller):
            self.active.refuse(Refusal("it changed the CSRF secret"))
        if "HTTP_COOKIE" in keys and not self._cookies_read:
            vars(self.request).pop("COOKIES", None)  # Django would not have parsed them yet


def _note_request_read() -> None:
    if (active := recording.get()) is not None:
        active.read_request = True


def _on_token(token: str | None) -> None:
    _note_request_read()
    if (current := visit.get()) is not None:
        current.wants_csrf_cookie = True
        if token is not None:
            current.tokens.append(token)


def _on_session_used(session: Any) -> None:
    _note_request_read()
    if (current := visit.get()) is not None and current.open:
        current.sessions[id(session)] = session


def _on_session_loaded(expiry: Any) -> None:
    if (active := recording.get()) is not None:
        # Without USE_TZ it is local time, which is how `timestamp` takes it.
        active.expire_by(max(expiry.timestamp(), time.time()))


@functools.cache
def watch_visits() -> None:
    requests.count_unread_cookies()
    requests.on_csrf_token(_on_token)
    requests.on_session_use(_on_session_used, _on_session_loaded)
