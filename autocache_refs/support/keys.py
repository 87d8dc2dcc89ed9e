"""Text that is safe in a cache key."""

import hashlib
import re
from urllib.parse import quote

# Memcached takes 250 bytes. The rest is left for the backend's prefix and version.
MAX_KEY_LENGTH = 180
MAX_PART_LENGTH = 80

_is_plain = re.compile(r"[A-Za-z0-9_.@-]*").fullmatch
_is_printable = re.compile(r"[!-~]+").fullmatch


def digest(data: str | bytes, size: int = 16) -> str:
    if isinstance(data, str):
        data = data.encode("utf-8", "surrogatepass")
    return hashlib.blake2b(data, digest_size=size).hexdigest()


def escape(text: str) -> str:
    """One part of a key. Distinct texts stay distinct, and none contains a separator."""
    part = text if _is_plain(text) else quote(text, safe="@", errors="surrogatepass")
    return part if len(part) <= MAX_PART_LENGTH else "#" + digest(text)


def safe_key(key: str) -> str:
    """The key itself if every backend takes it, and a hash of it if not."""
    return key if len(key) <= MAX_KEY_LENGTH and _is_printable(key) else "#" + digest(key)
