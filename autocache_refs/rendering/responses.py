"""A response as it is stored, and the response that each visitor gets from that."""

import hashlib
import re
import secrets
from typing import Any, NamedTuple

from django.conf import settings
from django.http import HttpResponse
from django.http.response import HttpResponseBase
from django.utils.cache import get_conditional_response
from django.utils.http import parse_http_date_safe

from autocache_refs.entries.recording import Refusal
from autocache_refs.internals import requests
from autocache_refs.rendering import holes
from autocache_refs.rendering.output import Refused
from autocache_refs.rendering.visits import Visit

_STATUSES = frozenset({200, 203, 204, 300, 301, 302, 303, 307, 308})
_POLICIES = ("Content-Security-Policy", "Content-Security-Policy-Report-Only")
_nonces_in = re.compile(r"'nonce-([^']+)'").findall
_CONDITIONS = ("HTTP_IF_NONE_MATCH", "HTTP_IF_MODIFIED_SINCE", "HTTP_IF_MATCH", "HTTP_IF_UNMODIFIED_SINCE")
_COOKIE_ATTRIBUTES = ("max-age", "domain", "path", "secure", "httponly", "samesite")
_TIMES = ("date", "expires", "age")
_FOR_OTHERS = "autocache_may_store"
TOKEN = "token"


class Stored(NamedTuple):
    status: int
    reason: str
    headers: list[tuple[str, holes.Parts]]
    body: holes.Parts
    checksum: str  # of the body without its secrets
    version: str  # of that and the headers, since a browser keeps its old ones after a 304
    is_dated: bool  # whether If-Modified-Since may be answered
    nonces: dict[str, int]  # the length of each, by the name of its hole
    csrf_cookie: dict[str, Any] | None  # the arguments of `set_cookie`
    csrf_secret: str | None  # where it is the session's, to which the page is private
    has_token: bool


def listed_in(response: HttpResponseBase, header: str) -> list[str]:
    return [item for each in response.get(header, "").lower().split(",") if (item := each.strip())]


def directives(response: HttpResponseBase) -> dict[str, str]:
    pairs = (each.partition("=") for each in listed_in(response, "Cache-Control"))
    return {name.strip(): value for name, _, value in pairs}


def lifetime(response: HttpResponseBase) -> int | None:
    control = directives(response)
    age = control.get("s-maxage") or control.get("max-age", "")
    return int(age) if age.isascii() and age.isdigit() else None


def store_despite_no_cache(response: HttpResponseBase) -> None:
    """For a view whose no-cache or max-age=0 is meant for other caches, which cannot see it change."""
    setattr(response, _FOR_OTHERS, True)


def evident_refusal(response: HttpResponseBase, max_size: int) -> Refusal | None:
    """What rules a response out, whatever was read to make it."""
    if response.streaming or not isinstance(response, HttpResponse):
        return Refusal("it is a stream")
    if response.status_code not in _STATUSES:
        return Refusal(
            f"its status is {response.status_code}", lasting=response.status_code not in (304, 412)
        )
    forbidden = {"no-store"} if hasattr(response, _FOR_OTHERS) else {"no-store", "no-cache"}
    if forbidding := sorted(directives(response).keys() & forbidden):
        return Refusal(f"its Cache-Control says {forbidding[-1]}")
    if lifetime(response) == 0 and not hasattr(response, _FOR_OTHERS):
        return Refusal("its Cache-Control gives it no lifetime")
    if cookies := sorted(response.cookies.keys() - {settings.CSRF_COOKIE_NAME}):
        return Refusal("it sets a cookie", ", ".join(cookies))
    if response.has_header("Set-Cookie"):
        return Refusal("it sets a cookie", "in a header")
    if "*" in listed_in(response, "Vary"):
        return Refusal("it varies on everything")
    if len(response.content) > max_size:
        return Refusal("its body is too large", f"{len(response.content)} bytes")
    return None


def take_apart(response: HttpResponse, visit: Visit) -> Stored:
    """Raises Refused."""
    in_policies = {nonce for name in _POLICIES for nonce in _nonces_in(response.get(name, ""))}
    nonces = sorted(in_policies.union(requests.issued_nonces(visit.request)))
    names = dict.fromkeys(visit.tokens, TOKEN) | {nonce: f"nonce {at}" for at, nonce in enumerate(nonces)}
    content, secret = response.content, requests.csrf_secret_of(visit.meta)
    in_body: set[bytes] = set()
    in_headers: set[str] = set()
    body = holes.cut(content, {text.encode(): name for text, name in names.items()}, in_body)
    # An ETag that was made from the body would differ for each visitor.
    kept = [(name, value) for name, value in response.items() if not (names and name.lower() == "etag")]
    headers = [(name, holes.cut(value, names, in_headers)) for name, value in kept]
    found = {each.decode() for each in in_body}
    if not response.has_header("Content-Encoding"):
        found |= in_headers.difference(nonces)
    if not holes.is_clean(body, names, found):
        raise Refused("a CSRF token or a nonce could not be cut out")
    if secret and (secret.encode() in content or any(secret in value for _, value in kept)):
        raise Refused("it shows the CSRF secret")
    checksum = hashlib.sha256(repr(body[1::2]).encode())
    for part in body[::2]:
        checksum.update(b"%d:%b" % (len(part), part))
    version = checksum.copy()
    version.update(repr([each for each in headers if each[0].lower() not in _TIMES]).encode())
    return Stored(
        response.status_code,
        response.reason_phrase,
        headers,
        body,
        checksum.hexdigest()[:32],
        version.hexdigest()[:32],
        # A feed's date outlasts an edit, so it counts only where the site goes by it anyway. Nor does a
        # date say whose secrets the browser's copy has.
        visit.answers_conditions and not names,
        {names[nonce]: len(nonce) for nonce in nonces},
        _csrf_cookie(response, visit, secret),
        secret if settings.CSRF_USE_SESSIONS and visit.tokens else None,
        bool(visit.tokens),
    )


def _csrf_cookie(response: HttpResponse, visit: Visit, secret: str | None) -> dict[str, Any] | None:
    if (cookie := response.cookies.get(settings.CSRF_COOKIE_NAME)) is None:
        return None
    if cookie.value != secret or not visit.wants_csrf_cookie:
        # As when Django replaces a malformed one.
        raise Refused("it sets a cookie", settings.CSRF_COOKIE_NAME, lasting=False)
    return {name.replace("-", "_"): cookie[name] for name in _COOKIE_ATTRIBUTES if cookie[name] != ""}


def etag(stored: Stored, secret: str | None) -> str:
    """A browser that is told "not modified" keeps its old body, so the secrets in that must still work."""
    if stored.nonces:
        return f'W/"{secrets.token_hex(16)}"'
    if stored.has_token:
        return f'W/"{hashlib.sha256(f"{stored.version}{secret}".encode()).hexdigest()[:32]}"'
    return f'"{stored.version}"'


def put_together(stored: Stored, request: Any) -> HttpResponse:
    fresh = {name: secrets.token_hex(length)[:length] for name, length in stored.nonces.items()}
    secret = stored.csrf_secret
    if secret is None and (stored.has_token or stored.csrf_cookie is not None):
        secret = requests.csrf_secret_for(request)
    if secret is not None and stored.has_token:
        fresh[TOKEN] = requests.csrf_token_for(secret)
    headers = {
        name: parts[0] if len(parts) == 1 else holes.fill(parts, fresh) for name, parts in stored.headers
    }
    body = holes.fill(stored.body, {name: text.encode() for name, text in fresh.items()})
    response = HttpResponse(body, status=stored.status, reason=stored.reason, headers=headers)
    if "Content-Type" not in headers and not any(name.lower() == "content-type" for name in headers):
        del response["Content-Type"]
    if secret is not None and stored.csrf_cookie is not None:
        response.set_cookie(settings.CSRF_COOKIE_NAME, secret, **stored.csrf_cookie)
    response.headers.setdefault("ETag", etag(stored, secret))
    return response


def conditionally(request: Any, response: HttpResponse, stored: Stored) -> HttpResponse:
    """The response, or 304 or 412 if the request's conditions say so."""
    if not any(name in request.META for name in _CONDITIONS):
        return response
    modified = parse_http_date_safe(response.get("Last-Modified", "")) if stored.is_dated else None
    return get_conditional_response(request, response["ETag"], modified, response) or response
