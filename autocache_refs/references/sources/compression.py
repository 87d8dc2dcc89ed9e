"""A response's body, bounded in size at every step of undoing its Content-Encoding.

httpx inflates each piece whole, so a few bytes under two encodings could fill the memory.
"""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from autocache_refs.references.errors import InvalidData
from autocache_refs.references.formats import decoding

ACCEPTED = "gzip, deflate"
MAX_LAYERS = 3
STEP = 1024 * 1024

_GZIP_START = 0x1F


def decoded(chunks: Iterable[bytes], encodings: Iterable[str], origin: str) -> Iterator[bytes]:
    """`encodings` are in the order they were applied. Servers also put words such as "utf-8" there."""
    named = [name.strip().lower().removeprefix("x-") for name in encodings]
    if unknown := [name for name in named if name in ("br", "zstd", "compress")]:
        raise InvalidData(f"{origin}: the body is compressed with {unknown[0]}, which was not asked for")
    layers = [name for name in named if name in ("gzip", "deflate")]
    if len(layers) > MAX_LAYERS:
        raise InvalidData(f"{origin}: the body is compressed more than {MAX_LAYERS} times")
    bounded = _bounded(chunks, origin)
    for _ in layers:
        bounded = _bounded(_inflated(bounded), origin)
    return bounded


def _bounded(chunks: Iterable[bytes], origin: str) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        size += len(chunk)
        if size > decoding.MAX_FILE_SIZE:
            raise decoding.too_large(origin)
        yield chunk


def _inflated(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Raises zlib.error for a stream that is damaged or cut short."""
    stream: Any = None
    for data in chunks:
        yield b""  # so that the caller can look at its clock, even if all this inflates to nothing
        while data:
            if stream is None or stream.eof:  # gzip files can be joined
                if stream and data[0] != _GZIP_START:
                    break
                # Some servers leave out the header that "deflate" should have.
                has_header = data[0] == _GZIP_START or data[0] & 0x0F == zlib.DEFLATED
                stream = zlib.decompressobj(zlib.MAX_WBITS | 32 if has_header else -zlib.MAX_WBITS)
            yield stream.decompress(data, STEP)
            data = stream.unused_data if stream.eof else stream.unconsumed_tail
    if stream and not stream.eof:
        yield stream.flush()
        if not stream.eof:
            raise zlib.error("it ends early")
