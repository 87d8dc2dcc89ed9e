"""One request for a page."""

import time
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http.request import HttpHeaders
from django.utils import timezone, translation

from autocache_refs.entries.recording import Recording, Refusal
from autocache_refs.internals import requests
from autocache_refs.rendering import circumstances, responses
from autocache_refs.rendering.admission import Admission, Rests
from autocache_refs.rendering.circumstances import Question, Unanswerable
from autocache_refs.rendering.loader import region_for
from autocache_refs.rendering.needs import Needs
from autocache_refs.rendering.output import Output, Refused
from autocache_refs.rendering.page_options import misplaced_behind, page_options
from autocache_refs.rendering.release import release
from autocache_refs.rendering.visits import Visit, watch_visits
from autocache_refs.rendering.witnesses import Stamps, for_atomic_requests
from autocache_refs.support.keys import digest
from autocache_refs.support.resets import until_reset

_PLAIN = (str, bytes, int, float, bool, type(None))
_LOCALE_MIDDLEWARE = "django.middleware.locale.LocaleMiddleware"
_LANGUAGE, _TIME_ZONE = ("language", ""), ("time zone", "")


class Site:
    """What all of a process's pages share."""

    def __init__(self) -> None:
        self.options = options = page_options()
        self.region = region_for("pages", options.backend, options.mode)
        self.admission, self.rests = Admission(), Rests()
        self.off = self.region.off or options.timeout == 0
        if not self.off:
            watch_visits()


site = until_reset(Site)


class Page(Output[Any]):
    kind = "page"

    def __init__(self, site: Site, request: Any, method: str) -> None:
        super().__init__(site.region, site.options.timeout)
        self.site, self.request, self.method = site, request, method
        self.name = request.path[:200]
        self.meta, self.scope = request.META, getattr(request, "scope", {})
        self.cookies: dict[str, str] | None = None
        self.visit: Visit | None = None
        self.output: responses.Stored | None = None
        meta = self.meta
        host = meta.get("HTTP_HOST") or (meta.get("SERVER_NAME"), meta.get("SERVER_PORT"))
        self.place = (
            meta.get("wsgi.url_scheme") or self.scope.get("scheme"),
            host,
            request.path,
            request.path_info,
        )
        # The query is decoded with the charset that the content type names.
        self.query = (method, meta.get("QUERY_STRING", ""), meta.get("CONTENT_TYPE", ""))

    def habit(self) -> int:
        """Stands for the requests that are likely to be refused if this one is."""
        return hash(
            (self.place, self.query, settings.SESSION_COOKIE_NAME + "=" in self.meta.get("HTTP_COOKIE", ""))
        )

    def name_discreetly(self, response: Any) -> None:
        """The path of a page that forbids caching may be a secret, as a link to reset a password is."""
        if "no-store" in responses.directives(response):
            self.name = f"/{getattr(self.request.resolver_match, 'route', '...')}"

    def identify(self) -> None:
        self.group = digest(f"{release()}{self.place}")
        try:
            variation = circumstances.site_variation()
        except ImproperlyConfigured:
            raise
        except Exception as error:  # it may need the middleware that has yet to run
            variation = f"raises {type(error).__qualname__}"
        self.identity = f"{self.query}{self.timeout}{variation}"

    def ask(self, question: Question) -> str:
        topic, which = question
        if topic == "cookie":
            if self.cookies is None:
                self.cookies = self.request.COOKIES
            return repr(self.cookies.get(which))
        if topic == "META key" or topic == "scope key":
            found = self.meta if topic == "META key" else self.scope
            value = found.get(which)
            parts: Any = value if type(value) in (tuple, list) else (value,)
            if not all(isinstance(part, _PLAIN) for part in parts):
                raise Unanswerable(f"the {topic} {which} is not text")
            return repr(value) if which in found else ""
        if question == _LANGUAGE:
            return str(translation.get_language())
        if question == _TIME_ZONE:
            return str(timezone.get_current_timezone())
        return super().ask(question)

    def likely_witnesses(self) -> Stamps:
        return for_atomic_requests(self.region.store)

    def begin(self) -> None:
        assert self.active is not None
        for question in (_LANGUAGE, _TIME_ZONE):
            self.answers[question] = self.ask(question)
        self.cookies = self.request.COOKIES
        self.visit = Visit(self.request, self.active)

    def pack(self, result: Any, active: Recording) -> tuple[Any, ...]:
        visit, request = self.visit, self.request
        assert visit is not None
        self.name_discreetly(result)
        if refusal := responses.evident_refusal(result, self.site.options.max_size) or active.refusal:
            raise Refused(*refusal)
        visit.allow_for_unseen_reads(result.content)
        if requests.has_messages(request):
            raise Refused("it has messages for the visitor", lasting=False)
        if requests.has_read_body(request):
            raise Refused("it read the request's body", lasting=False)
        self._follow_sessions(visit, active)
        for header in responses.listed_in(result, "Vary"):
            if header != "cookie":
                visit.questions.add(("META key", HttpHeaders.to_wsgi_name(header)))
        signed_in = visit.sessions and settings.SESSION_COOKIE_NAME in (self.cookies or ())
        if "private" in responses.directives(result) and not signed_in:
            raise Refused("its Cache-Control says private, and it belongs to no session")
        if seconds := responses.lifetime(result):
            active.expire_by(time.time() + seconds)
        self.output = responses.take_apart(result, visit)
        return tuple(self.output)

    def _follow_sessions(self, visit: Visit, active: Recording) -> None:
        if (own := vars(self.request).get("session")) is not None:
            if getattr(own, "modified", False):
                raise Refused("it changed the session")
            if requests.may_be_used_unseen(own):
                visit.sessions[id(own)] = own
        for session in list(visit.sessions.values()):
            visit.questions.add(("cookie", settings.SESSION_COOKIE_NAME))
            if getattr(session, "session_key", "") is not None and not requests.is_session_followed(session):
                raise Refused("changes to its session cannot be seen", type(session).__module__)
            if (expiry := requests.signed_session_expiry(session)) is not None:
                active.expire_by(expiry)

    def questions_asked(self, active: Recording) -> set[Question]:
        """A thread keeps the language or tenant of its last request, until middleware chooses the next.

        So what this page changed, it chose from the request, and the value it found does not matter.
        """
        assert self.visit is not None
        first, found = not misplaced_behind(), set(self.visit.questions)
        for question in {_LANGUAGE, _TIME_ZONE, *circumstances.questions_for(active, managers=not first)}:
            now = self.ask(question)
            chosen = self.answers.setdefault(question, now) != now
            if not (chosen and first):
                found.add(question)
        if "LANGUAGE_CODE" in vars(self.request) and _LOCALE_MIDDLEWARE in settings.MIDDLEWARE:
            found.discard(_LANGUAGE)
        return found

    def admit(self, key: str, output: Any) -> None:
        size = sum(map(len, responses.Stored(*output).body))
        if not self.site.admission.admits(self.group, key, size):
            raise Refused("too many new pages are being asked for", lasting=False)

    def is_same(self, stored: Any, fresh: Any) -> bool:
        old, new = responses.Stored(*stored), responses.Stored(*fresh)
        return (old.status, old.checksum) == (new.status, new.checksum)

    def unpack(self, needs: Needs) -> Any:
        self.output = responses.Stored(*needs.output)
        return responses.put_together(self.output, self.request)


def unfit(request: Any) -> Refusal | None:
    """What rules a request out before it is looked at."""
    meta = request.META
    if meta.get("CONTENT_LENGTH") not in (None, "", "0", 0) or "HTTP_TRANSFER_ENCODING" in meta:
        return Refusal("the request has a body")
    if name := requests.foreign_attribute(request):
        return Refusal("other middleware ran first", f"it set request.{name}")
    return None
