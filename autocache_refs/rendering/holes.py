"""Cutting one visitor's secrets out of output, and putting another's in.

A secret is random, so nothing that another user typed can be taken for it, and only its position is kept.
"""

from base64 import b64encode
from collections.abc import Collection, Container, Mapping
from typing import Any, AnyStr

# Text or bytes at the even positions, and between them the names of what was cut out.
Parts = list[Any]
# Anything shorter, such as Django's "NOTPROVIDED", could occur by chance.
MIN_SECRET = 16
TRACE = 12


def is_clean(parts: Parts, secrets: Collection[str], found: Container[str]) -> bool:
    """Whether every secret was found, and nothing is left of any."""
    return all(each in found and len(each) >= MIN_SECRET for each in secrets) and not _shows_trace(
        parts, secrets
    )


def cut(text: AnyStr, secrets: Mapping[AnyStr, str], found: set[AnyStr]) -> Parts:
    """`secrets` gives the name of each one's hole. Those that occur are added to `found`."""
    places = []
    for secret, name in secrets.items():
        at = text.find(secret)
        while at >= 0:
            found.add(secret)
            places.append((at, at + len(secret), name))
            at = text.find(secret, at + len(secret))
    parts: Parts = []
    done = 0
    for start, end, name in sorted(places):
        if start >= done:
            parts += [text[done:start], name]
        done = max(done, end)
    return [*parts, text[done:]]


def _shows_trace(parts: Parts, secrets: Collection[str]) -> bool:
    """Whether a secret is also there in part, in another case or in base64, where it cannot be replaced."""
    if not secrets:
        return False
    text = b"\0".join(
        part if isinstance(part, bytes) else part.encode(errors="replace") for part in parts[::2]
    )
    lowered = text.lower()
    for secret in map(str.encode, secrets):
        if secret[:TRACE].lower() in lowered or secret[-TRACE:].lower() in lowered:
            return True
        if any(b64encode(secret[start : start + TRACE]) in text for start in range(3)):
            return True
    return False


def fill(parts: Parts, values: Mapping[str, AnyStr]) -> AnyStr:
    filled = list(parts)
    filled[1::2] = [values[name] for name in parts[1::2]]
    whole: AnyStr = filled[0][:0].join(filled)
    return whole
