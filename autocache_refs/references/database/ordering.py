"""Positions that put records in order while changing as few rows as possible."""

from bisect import bisect_left
from collections.abc import Sequence

# Room to insert records between two others without renumbering the rest.
GAP = 1 << 16
# The position of a row that `bulk_create` made: after the others, and then by id.
UNPLACED = 1 << 52


def arrange(current: Sequence[int | None], last: int) -> list[int]:
    """Rising positions for records that now have these. Records added at the end go after `last`."""
    placed: list[int] = []
    for index, position in _longest_rising(current):
        waiting = index - len(placed)
        low = placed[-1] if placed else position - (waiting + 1) * GAP
        step = (position - low) // (waiting + 1)
        if not step:
            return [last + GAP * number for number in range(1, len(current) + 1)]
        placed += [low + step * number for number in range(1, waiting + 1)]
        placed.append(position)
    return placed + [last + GAP * number for number in range(1, len(current) - len(placed) + 1)]


def _longest_rising(values: Sequence[int | None]) -> list[tuple[int, int]]:
    """The (index, value) pairs of a longest strictly rising subsequence, by patience sorting."""
    tops: list[int] = []
    piles = [(index, value, _deal(tops, value)) for index, value in enumerate(values) if value is not None]
    found: list[tuple[int, int]] = []
    for index, value, pile in reversed(piles):
        if pile == len(tops) - len(found) - 1:
            found.append((index, value))
    return found[::-1]


def _deal(tops: list[int], value: int) -> int:
    pile = bisect_left(tops, value)
    tops[pile : pile + 1] = [value]
    return pile
