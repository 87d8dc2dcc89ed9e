"""Cutting one visitor's secrets out of output, and putting another's in.

A secret is random, so nothing that another user typed can be taken for it, and only its position is kept.
"""

from collections.abc import Mapping
from typing import Any, AnyStr

# Text or bytes at the even positions, and between them the names of what was cut out.
Parts = list[Any]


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


def fill(parts: Parts, values: Mapping[str, AnyStr]) -> AnyStr:
    filled = list(parts)
    filled[1::2] = [values[name] for name in parts[1::2]]
    whole: AnyStr = filled[0][:0].join(filled)
    return whole
