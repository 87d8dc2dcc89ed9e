"""A visitor with a cookie jar, who calls the WSGI application directly. Only that call is timed."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from email.message import Message
from http.cookiejar import CookieJar
from io import BytesIO
from typing import Any
from urllib.parse import urlencode
from urllib.request import Request

from benchmarks.sites.meter import Cost, Meter

HOST = "127.0.0.1"
HEADERS = {
    "HTTP_HOST": HOST,
    "HTTP_USER_AGENT": "Mozilla/5.0 (X11; Linux x86_64)",
    "HTTP_ACCEPT": "text/html,application/xhtml+xml,*/*;q=0.8",
    "HTTP_ACCEPT_LANGUAGE": "en",
    "HTTP_ACCEPT_ENCODING": "gzip, deflate",
}
CSRF_TOKEN = re.compile(r'(?<=name="csrfmiddlewaretoken" value=")[a-zA-Z0-9]{64}(?=")')
# Oscar prints the time of rendering in every page's head.
CLOCK = re.compile(r'(?<=<meta name="created" content=")[^"]*')


@dataclass
class Response:
    status: int
    headers: Message
    text: str
    cost: Cost

    def info(self) -> Message:
        """What a cookie jar asks of a response."""
        return self.headers

    def comparable(self) -> str:
        """The status and the body, less its CSRF tokens, clock, indentation and blank lines."""
        lines = CLOCK.sub("now", CSRF_TOKEN.sub("token", self.text)).splitlines()
        return "\n".join([str(self.status), *filter(None, map(str.strip, lines))])


class Browser:
    def __init__(self, application: Callable[..., Any], meter: Meter) -> None:
        self.application, self.meter, self.jar = application, meter, CookieJar()

    def cookies(self) -> str:
        request = Request(f"http://{HOST}/")
        self.jar.add_cookie_header(request)
        return request.get_header("Cookie", "")

    def submit(self, url: str, fields: dict[str, str]) -> Response:
        token = CSRF_TOKEN.findall(self.open(url).text)[0]
        return self.open(url, form=fields | {"csrfmiddlewaretoken": token})

    def open(self, url: str, form: dict[str, str] | None = None, cookies: str | None = None) -> Response:
        path, _, query = url.partition("?")
        environ = HEADERS | {
            "REQUEST_METHOD": "GET",
            "SCRIPT_NAME": "",
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "SERVER_NAME": HOST,
            "SERVER_PORT": "80",
            "SERVER_PROTOCOL": "HTTP/1.1",
            "REMOTE_ADDR": HOST,
            "wsgi.version": (1, 0),
            "wsgi.url_scheme": "http",
            "wsgi.input": BytesIO(),
            "wsgi.errors": sys.stderr,
            "wsgi.multithread": False,
            "wsgi.multiprocess": True,
            "wsgi.run_once": False,
        }
        if cookies := self.cookies() if cookies is None else cookies:
            environ["HTTP_COOKIE"] = cookies
        if form is not None:
            data = urlencode(form).encode()
            environ |= {
                "REQUEST_METHOD": "POST",
                "CONTENT_TYPE": "application/x-www-form-urlencoded",
                "CONTENT_LENGTH": str(len(data)),
                "wsgi.input": BytesIO(data),
            }
        started = []

        def serve() -> bytes:
            chunks = self.application(environ, lambda *arguments: started.extend(arguments))
            try:
                return b"".join(chunks)
            finally:
                chunks.close()

        body, cost = self.meter.measure(serve)
        headers = Message()
        for name, value in started[1]:
            headers[name] = value.strip()
        response = Response(int(started[0][:3]), headers, body.decode(), cost)
        self.jar.extract_cookies(response, Request(f"http://{HOST}{url}"))
        return response
