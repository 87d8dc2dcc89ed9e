"""GET requests that are bounded in time, size and attempts."""

import time
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from django.core.exceptions import ImproperlyConfigured

from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats import decoding
from autocache_refs.support import validators as v

MAX_WAIT = 5
# `timeout` bounds each silence. This many times it bounds a whole download, however steadily it drips.
DEADLINE_FACTOR = 10


class Answer(NamedTuple):
    status: int
    body: bytes
    etag: str | None


class _Transient(SourceError):
    retry_after = 0.0


def is_url(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def base_url(value: Any) -> str:
    try:
        parts = urlsplit(value) if isinstance(value, str) and is_url(value) else None
    except ValueError:
        parts = None
    if not parts or not parts.hostname or parts.query or parts.fragment:
        raise v.Expected("an http:// or https:// URL without a query")
    return str(value).rstrip("/")


def shown(url: str) -> str:
    """A URL for messages and logs, without its password or query."""
    scheme, _, rest = url.partition("?")[0].partition("://")
    host, slash, path = rest.partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}"


def _headers(value: Any) -> dict[str, str]:
    """The message leaves the value out, since it may hold a token."""
    texts = [*value, *value.values()] if isinstance(value, Mapping) else [None]
    if not all(isinstance(text, str) and text.isascii() and text.isprintable() for text in texts):
        raise ImproperlyConfigured("headers must be a dict from a name to a value, each one line of ASCII.")
    return {name: text.strip() for name, text in value.items()}


def _httpx() -> Any:
    try:
        import httpx
    except ImportError:
        raise ImproperlyConfigured(
            'Reading categories over HTTP needs httpx: pip install "django-autocache-refs[http]".'
        ) from None
    return httpx


@cache
def _tls() -> Any:
    """Loading the certificates is most of what a client costs to make."""
    return _httpx().create_ssl_context()


class Downloader:
    """Holds no connection between requests, so there is nothing to close and a fork is harmless."""

    def __init__(
        self,
        timeout: float = 10,
        retries: int = 2,
        backoff: float = 0.5,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        _httpx()
        self.timeout = v.clean("timeout", timeout, v.positive(v.seconds))
        self.retries = v.clean("retries", retries, v.count)
        self.backoff = v.clean("backoff", backoff, v.seconds)
        self.headers = _headers({} if headers is None else headers)

    def get(self, url: str, etag: str | None = None, absent: tuple[int, ...] = ()) -> Answer:
        """A 200, a 304 if `etag` still matches, or a status in `absent`. Anything else is a SourceError."""
        attempt = 0
        while True:
            try:
                return self._attempt(url, etag, absent)
            except _Transient as error:
                if attempt == self.retries:
                    tries = f" ({attempt + 1} attempts)" if attempt else ""
                    raise SourceError(f"{shown(url)}: {error}{tries}") from error
                time.sleep(min(max(self.backoff * 2**attempt, error.retry_after), MAX_WAIT))
                attempt += 1

    def _attempt(self, url: str, etag: str | None, absent: tuple[int, ...]) -> Answer:
        httpx = _httpx()
        headers = self.headers | ({"If-None-Match": etag} if etag else {})
        deadline = time.monotonic() + self.timeout * DEADLINE_FACTOR
        try:
            with httpx.stream("GET", url, headers=headers, timeout=self.timeout, verify=_tls()) as response:
                status = response.status_code
                if status == 200:
                    return Answer(status, _body(response, url, deadline), response.headers.get("ETag"))
                if status in absent or (status == 304 and etag):
                    return Answer(status, b"", etag)
                raise _refusal(response, url)
        except httpx.TimeoutException:
            raise _Transient(f"timed out after {self.timeout} s") from None
        except httpx.RequestError as error:
            raise _Transient(str(error) or type(error).__name__) from None
        except (httpx.InvalidURL, UnicodeError) as error:
            raise SourceError(f"{shown(url)}: {error}") from None


def _refusal(response: Any, url: str) -> SourceError:
    cause = f"the server answered {response.status_code}"
    if response.status_code == 429 or response.status_code >= 500:
        error = _Transient(cause)
        if (wait := response.headers.get("Retry-After", "")).isdecimal():
            error.retry_after = float(wait)
        return error
    if response.has_redirect_location:  # following it could carry the headers to another host
        cause += f", a redirect to {response.headers['Location'].partition('?')[0]!r}, which is not followed"
    return SourceError(f"{shown(url)}: {cause}")


def _body(response: Any, url: str, deadline: float) -> bytes:
    declared = response.headers.get("Content-Length", "")
    if declared.isdecimal() and int(declared) > decoding.MAX_FILE_SIZE:
        raise decoding.too_large(shown(url))
    body = bytearray()
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > decoding.MAX_FILE_SIZE:
            raise decoding.too_large(shown(url))
        if time.monotonic() > deadline:
            raise SourceError(f"{shown(url)}: timed out, as the body came too slowly")
    return bytes(body)
