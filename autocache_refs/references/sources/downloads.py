"""GET requests that are bounded in time, size and attempts, and whose credentials stay out of logs."""

import logging
import re
import time
import zlib
from collections.abc import Mapping
from contextvars import ContextVar
from functools import cache, partial
from io import BytesIO
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from django.core.exceptions import ImproperlyConfigured
from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.errors import SourceError
from autocache_refs.references.formats import decoding
from autocache_refs.references.sources import compression
from autocache_refs.references.sources.deadlines import Deadline, Overdue
from autocache_refs.support import validators as v
from autocache_refs.support.logs import logger
from autocache_refs.support.redaction import shown

MAX_WAIT = 5
# `timeout` bounds each silence. This many times it bounds a whole download, with its retries.
DEADLINE_FACTOR = 10

# These log a request's query at INFO, and a response's cookies and Location at DEBUG.
LIBRARY_LOGGERS = ("httpx", "httpcore.http11", "httpcore.proxy")

_downloading = ContextVar("downloading", default=False)


class Answer(NamedTuple):
    status: int
    body: bytes
    etag: str | None


class _Transient(SourceError):
    retry_after = 0.0


def is_url(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def full_url(value: Any) -> str:
    try:
        parts = urlsplit(value) if isinstance(value, str) and is_url(value) else None
        if parts and parts.hostname and parts.port != 0:
            return str(value)
    except ValueError:  # from a port that is no number, which is what a / in a password makes of it
        pass
    raise v.Expected("an http:// or https:// URL, with any / ? # or @ in its password percent-encoded")


def base_url(value: Any) -> str:
    parts = urlsplit(full_url(value))
    if parts.query or parts.fragment:
        raise v.Expected("an http:// or https:// URL without a query")
    return str(value).rstrip("/")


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


def _is_anothers(record: logging.LogRecord) -> bool:
    return not _downloading.get()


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
        for name in LIBRARY_LOGGERS:
            logging.getLogger(name).addFilter(_is_anothers)
        self.timeout = v.clean("timeout", timeout, v.positive(v.seconds))
        self.retries = v.clean("retries", retries, v.count)
        self.backoff = v.clean("backoff", backoff, v.seconds)
        self.headers = _headers({} if headers is None else headers)

    @sensitive_variables()
    def get(self, url: str, etag: str | None = None, absent: tuple[int, ...] = ()) -> Answer:
        """A 200, a 304 if `etag` still matches, or a status in `absent`. Anything else is a SourceError."""
        deadline, attempt = Deadline(self.timeout * DEADLINE_FACTOR), 0
        while True:
            try:
                return deadline.run(partial(self._attempt, url, etag, absent, deadline))
            except Overdue:
                cause = f"timed out, as the answer came too slowly for {self.timeout * DEADLINE_FACTOR:g} s"
                break
            except _Transient as error:
                wait = min(max(self.backoff * 2 ** min(attempt, 30), error.retry_after), MAX_WAIT)
                if attempt == self.retries or wait >= deadline.left():
                    cause = str(error) + (f" ({attempt + 1} attempts)" if attempt else "")
                    break
            time.sleep(wait)
            attempt += 1
        raise SourceError(f"{shown(url)}: {cause}")

    def _attempt(self, url: str, etag: str | None, absent: tuple[int, ...], deadline: Deadline) -> Answer:
        httpx = _httpx()
        _downloading.set(True)  # in a context that ends with this attempt
        try:
            target = httpx.URL(url)
            headers = httpx.Headers({"Accept-Encoding": compression.ACCEPTED})
            headers.update(self.headers | ({"If-None-Match": etag} if etag else {}))
            with (
                httpx.Client(timeout=self.timeout, verify=_tls()) as client,
                client.stream(
                    "GET",
                    target.copy_with(username="", password=""),
                    auth=(target.username, target.password) if target.userinfo else None,
                    headers=headers,
                    extensions={"trace": deadline.trace},
                ) as response,
            ):
                status = response.status_code
                logger.debug("%s answered %d.", shown(url), status)
                if status == 200:
                    return Answer(status, _body(response, shown(url), deadline), _etag(response))
                if status in absent or (status == 304 and etag):
                    return Answer(status, b"", etag)
                raise _refusal(response, url)
        except httpx.TimeoutException:
            raise _Transient(f"timed out after {self.timeout} s") from None
        except httpx.RequestError as error:
            # What the server sent is cut off, as it may be a cookie or an echo of the request.
            cause = re.split(r": (?:bytearray\()?b['\"]|(?<=location header):", str(error))[0]
            raise _Transient(cause or type(error).__name__) from None
        except zlib.error as error:
            raise _Transient(f"the compressed body is damaged: {error}") from None
        except (httpx.InvalidURL, UnicodeError) as error:
            raise SourceError(f"{shown(url)}: the URL is not valid ({type(error).__name__})") from None


def _refusal(response: Any, url: str) -> SourceError:
    cause = f"the server answered {response.status_code}"
    if response.status_code == 429 or response.status_code >= 500:
        error = _Transient(cause)
        if (wait := response.headers.get("Retry-After", "")).isdecimal():
            error.retry_after = float(wait)
        return error
    if response.has_redirect_location:  # following it could carry the headers to another host
        cause += f", a redirect to {shown(response.headers['Location'])[:200]!r}, which is not followed"
    return SourceError(f"{shown(url)}: {cause}")


def _etag(response: Any) -> str | None:
    """One that could not be sent back would fail every later request."""
    etag: str = response.headers.get("ETag", "")
    return etag if etag and etag.isascii() and etag.isprintable() else None


def _body(response: Any, origin: str, deadline: Deadline) -> bytes:
    declared = response.headers.get("Content-Length", "")
    if declared.isdecimal() and int(declared) > decoding.MAX_FILE_SIZE:
        raise decoding.too_large(origin)
    encodings = response.headers.get_list("Content-Encoding", split_commas=True)
    with BytesIO() as body:
        for chunk in compression.decoded(response.iter_raw(), encodings, origin):
            deadline.check()
            body.write(chunk)
        return body.getvalue()
