"""Which pages are worth a place in the cache, and which are not worth recording."""

from collections import Counter, OrderedDict
from threading import Lock
from time import monotonic
from typing import NamedTuple

from autocache_refs.entries.recording import Refusal

# In each period, this many new pages are stored at first sight. As many again need two sightings, and so on.
PERIOD = 300
PER_PATH = 100
IN_ALL = 1000
BYTES_IN_ALL = 32 * 1024 * 1024
REMEMBERED = 20_000
_ADMITTED = -1

# After this many refusals in a row, a page is not recorded for a while, which doubles each time.
STRIKES = 3
FIRST_REST, LONGEST_REST = 5, 60


class Admission:
    """Visitors choose query strings, headers and cookies, so there is no end to the keys they can ask for."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._sightings: OrderedDict[int, int] = OrderedDict()
        self._start_period()

    def _start_period(self) -> None:
        self._ends_at, self._pages, self._bytes = monotonic() + PERIOD, 0, 0
        self._by_path: Counter[str] = Counter()

    def admits(self, path: str, key: str, size: int) -> bool:
        with self._lock:
            if monotonic() >= self._ends_at:
                self._start_period()
            seen = self._sightings.pop(hash(key), 0)
            needed = max(self._by_path[path] // PER_PATH, self._pages // IN_ALL, self._bytes // BYTES_IN_ALL)
            if seen >= needed:
                self._by_path[path] += 1
                self._pages, self._bytes, seen = self._pages + 1, self._bytes + size, _ADMITTED
            self._sightings[hash(key)] = seen if seen == _ADMITTED else seen + 1
            if len(self._sightings) > REMEMBERED:
                self._sightings.popitem(last=False)
            return seen == _ADMITTED


class Rest(NamedTuple):
    refusal: Refusal
    evident: bool  # whether the response alone shows when the reason has gone
    strikes: int
    until: float


class Rests:
    """A page that is refused time after time is rendered as if there were no page cache."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._refused: OrderedDict[int, Rest] = OrderedDict()

    def of(self, page: int) -> Rest | None:
        rest = self._refused.get(page)
        return rest if rest is not None and monotonic() < rest.until else None

    def refused(self, page: int, refusal: Refusal, *, evident: bool) -> None:
        with self._lock:
            earlier = self._refused.pop(page, None)
            strikes = 1 if earlier is None else earlier.strikes + 1
            if evident:
                seconds = LONGEST_REST if strikes > 1 else 0
            else:
                seconds = (
                    0 if strikes < STRIKES else min(FIRST_REST << min(strikes - STRIKES, 8), LONGEST_REST)
                )
            self._refused[page] = Rest(refusal, evident, strikes, monotonic() + seconds)
            if len(self._refused) > REMEMBERED:
                self._refused.popitem(last=False)

    def forget(self, page: int) -> None:
        with self._lock:
            self._refused.pop(page, None)
