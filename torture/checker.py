"""Judges each read against the versions that the database committed."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from itertools import accumulate
from math import inf
from typing import NamedTuple

from torture.history import (
    DATABASE,
    LEASE,
    LOCAL,
    LOCAL_MAX_LAG,
    RECOVERY_INTERVAL,
    SETUP,
    Fault,
    Read,
    Version,
    Write,
)

MAX_EXAMPLES = 5


class Violation(Enum):
    STALE = "stale reads"
    ROLLED_BACK = "reads of rolled-back data"
    UNCOMMITTED = "reads of data not yet committed"
    OWN_WRITE = "transactions blind to their own writes"


class Excuse(Enum):
    SCOPE = f"(a) in a scope, at most {LOCAL_MAX_LAG:g} s behind"
    UNDELIVERED = f"(b) undelivered write, at most {RECOVERY_INTERVAL:g} s ago"
    DOUBLE_FAULT = "(c) writer killed and its hold lost"
    OUTSIDE = f"(d) outside write not yet followed, at most {LEASE:g} s"


class Finding(NamedTuple):
    verdict: Violation | Excuse
    read: Read
    cell: str
    missed: Write | None = None


@dataclass
class Result:
    """A read counts once under each verdict, however many of its cells earned it."""

    sources: Counter[int] = field(default_factory=Counter)
    scoped: int = 0
    kinds: Counter[str] = field(default_factory=Counter)
    hits: Counter[str] = field(default_factory=Counter)  # by kind
    verdicts: Counter[Violation | Excuse] = field(default_factory=Counter)
    examples: list[Finding] = field(default_factory=list)

    @property
    def violations(self) -> int:
        return sum(self.verdicts[violation] for violation in Violation)


class Timeline:
    """One cell's versions, in the order of their commits."""

    def __init__(self, logged: Sequence[Version], writes: Mapping[int, Write]) -> None:
        # Only the last value that a transaction gave the cell was ever committed.
        self.versions = list({each.write: each for each in [Version(SETUP, None), *logged]}.values())
        self.writes = [writes[version.write] for version in self.versions]
        self.values = {version.value for version in self.versions}
        # A version is due once it or any later one has finished, and is not visible before an earlier one.
        self.due = list(accumulate((write.finished for write in reversed(self.writes)), min))[::-1]
        self.visible = list(accumulate((max(w.start, w.committing) for w in self.writes), max))

    def arrival(self, listing: str, at: int) -> Write:
        """The write that gave the cell the parent which it has in this version, whatever the filter."""
        relation = listing.partition("?")[0]
        while at > 0 and relation in self.versions[at - 1].listings:
            at -= 1
        return self.writes[at]


class Checker:
    def __init__(
        self, versions: Mapping[str, Sequence[Version]], writes: Mapping[int, Write], faults: Sequence[Fault]
    ) -> None:
        self.writes = writes
        known = {**writes, SETUP: Write(SETUP, 0, "setup", -inf, returned=-inf)}
        self.timelines = {cell: Timeline(logged, known) for cell, logged in versions.items()}
        self.never_written = Timeline([], known)
        self.candidates: defaultdict[str, set[str]] = defaultdict(set)
        for cell, logged in versions.items():
            for listing in {listing for version in logged for listing in version.listings}:
                self.candidates[listing].add(cell)
        self.committed = {version.write for logged in versions.values() for version in logged} - {SETUP}
        unreleased = [writes[id_] for id_ in self.committed if not writes[id_].delivered]
        self.undelivered = {write.id for write in unreleased if write.recorded}
        self.double_faults = {write.id for write in unreleased if _is_double_fault(write, faults)}

    def check(self, reads: Iterable[Read]) -> Result:
        result = Result()
        # Most reads repeat an answer. One that was right stays right until a cell of it is next written.
        right: dict[object, tuple[float, float]] = {}
        for read in reads:
            result.sources[read.sources] += 1
            result.scoped += read.since is not None
            result.kinds[read.kind] += 1
            if not read.sources & DATABASE:
                result.hits[read.kind] += 1
            answer = (read.listing, read.size, read.last, *read.seen.items())
            since, until = right.get(answer, (inf, -inf))
            if since <= read.start <= until:
                continue
            if not (findings := list(self.judge(read))):
                right[answer] = read.end, self._next_due(read)
                continue
            wrong = [finding for finding in findings if isinstance(finding.verdict, Violation)]
            result.verdicts.update({finding.verdict for finding in wrong or findings})
            if wrong and len(result.examples) < MAX_EXAMPLES:
                result.examples.append(wrong[0])
        result.verdicts[Violation.OWN_WRITE] = sum(len(w.own_reads_wrong) for w in self.writes.values())
        return result

    def _next_due(self, read: Read) -> float:
        cells = (*read.seen, *self.candidates.get(read.listing or "", ()))
        dues = (self.timelines.get(cell, self.never_written).due for cell in cells)
        return min((due[at] for due in dues if (at := bisect_left(due, read.start)) < len(due)), default=inf)

    def judge(self, read: Read) -> Iterator[Finding]:
        if read.size is not None:
            yield from self._judge_count(read)
            return
        for cell in read.seen:
            yield from self._judge_cell(read, cell)
        for cell in self.candidates[read.listing].difference(read.seen) if read.listing else ():
            if read.last is None or int(cell.rpartition(":")[2]) < read.last:
                yield from self._judge_cell(read, cell)

    def _judge_count(self, read: Read) -> list[Finding]:
        """By the choice of so many members that is kindest to the cache."""
        assert read.size is not None
        choices = [
            (self._judge_cell(read, cell, counted=True), self._judge_cell(read, cell))
            for cell in self.candidates[read.listing or ""]
        ]
        if read.size > len(choices):
            return [Finding(Violation.ROLLED_BACK, read, "a row that it never had")]
        choices.sort(key=lambda each: _gravity(each[0]) - _gravity(each[1]))
        return [finding for at, each in enumerate(choices) for finding in each[at >= read.size]]

    def _judge_cell(self, read: Read, cell: str, *, counted: bool = False) -> list[Finding]:
        timeline, has_value = self.timelines.get(cell, self.never_written), cell in read.seen
        due = bisect_left(timeline.due, read.start) - 1
        # The newest version that explains the answer, since a cell can be absent more than once.
        for at in reversed(range(bisect_right(timeline.visible, read.end))):
            version = timeline.versions[at]
            if (
                version.value == read.seen[cell]
                if has_value
                else (read.listing in version.listings) == counted
            ):
                break
        else:
            early = counted or (has_value and read.seen[cell] in timeline.values)
            return [Finding(Violation.UNCOMMITTED if early else Violation.ROLLED_BACK, read, cell)]
        if at < due and not (has_value or counted):
            # A list that has not heard of an arrival cannot be reached by edits of that row either.
            arrival = timeline.arrival(read.listing or "", at + 1)
            if (excuse := self._excuse_for_everyone(read, arrival)) is not None:
                return [Finding(excuse, read, cell, arrival)]
        findings: list[Finding] = []
        for write in timeline.writes[at + 1 : due + 1]:
            if write.finished < read.start:
                findings.append(Finding(self._excuse(read, write) or Violation.STALE, read, cell, write))
                if findings[-1].verdict is Violation.STALE:
                    break
        return findings

    def _excuse(self, read: Read, write: Write) -> Excuse | None:
        if write.process != read.process and not write.outside and write.finished >= _caught_up_to(read):
            return Excuse.SCOPE
        return self._excuse_for_everyone(read, write)

    def _excuse_for_everyone(self, read: Read, write: Write) -> Excuse | None:
        """Where the write has reached no cache, as opposed to this reader's local tier alone."""
        if write.process == read.process:
            return None
        if write.outside:
            unheard = write.followed >= _caught_up_to(read) and read.start <= write.finished + LEASE
            return Excuse.OUTSIDE if unheard else None
        if write.id in self.undelivered and read.start <= write.finished + RECOVERY_INTERVAL:
            return Excuse.UNDELIVERED
        return Excuse.DOUBLE_FAULT if write.id in self.double_faults else None


def _caught_up_to(read: Read) -> float:
    """The read must reflect what was invalidated before this."""
    if read.since is not None and read.sources & LOCAL:
        return max(read.since, read.start - LOCAL_MAX_LAG)
    return read.start


def _gravity(findings: list[Finding]) -> int:
    """Each step outweighs any number of the one below, so a count that was once right is called stale."""
    wrong = {each.verdict for each in findings if isinstance(each.verdict, Violation)}
    return 1_000_000 if wrong - {Violation.STALE} else 1000 if wrong else bool(findings)


def _is_double_fault(write: Write, faults: Sequence[Fault]) -> bool:
    if write.returned is not None or write.recorded:
        return False
    # Losing a hold after the commit is harmless: whoever fills next reads the new data.
    began = max(write.start, write.committing)
    lost = any(fault.loses_holds and fault.start < write.finished and began < fault.end for fault in faults)
    return lost or not write.held
