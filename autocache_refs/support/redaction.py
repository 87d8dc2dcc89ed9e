"""Users' values as they may appear in a message or a log, which is without their credentials."""

import re

HIDDEN = "***"

_URL = re.compile(r"(?P<scheme>\s*[A-Za-z][\w+.-]*:/+|//)?(?P<host>[^/?#]*)(?P<rest>.*)", re.DOTALL)
# Mistyped URLs too, which are the ones that messages quote.
_LIKE_A_URL = re.compile(r":/|^[^/]*@|:.*@|\?.*=", re.DOTALL)


def shown(url: str) -> str:
    """A URL without its user, password, query or fragment."""
    parts = _URL.match(url)
    assert parts is not None
    scheme, host, rest = parts["scheme"] or "", parts["host"], parts["rest"]
    path, *tail = re.split("[?#]", rest, maxsplit=1)
    if "@" in rest and (":" in host or "@" in host or not scheme or not path):
        # This @ may end a password that holds an unescaped /, ? or #.
        return scheme + HIDDEN + ("" if "@" in "".join(tail) else path[path.rindex("@") :])
    return scheme + host.rpartition("@")[2] + path


def redacted(text: str) -> str:
    """Text that should not have been a URL, and may be one."""
    return shown(text) if _LIKE_A_URL.search(text) else text


def described(value: object) -> str:
    """Like `repr`. What holds a dict is only named, since headers and options are dicts."""
    text = repr(value)
    if isinstance(value, str):
        return text if redacted(value) == value else f"{redacted(value)!r} (any credentials left out)"
    return f"this {type(value).__name__}" if "{" in text or _LIKE_A_URL.search(text) else text
