"""Judges each read against the versions that the database committed."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from itertools import accumulate
from math import inf
from typing import NamedTuple

from torture.history import LOCAL, LOCAL_MAX_LAG, RECOVERY_INTERVAL, SETUP, Fault, Read, Version, Write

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
        for read in reads:
            result.sources[read.sources] += 1
            result.scoped += read.since is not None
            if findings := list(self.judge(read)):
                wrong = [finding for finding in findings if isinstance(finding.verdict, Violation)]
                result.verdicts.update({finding.verdict for finding in wrong or findings})
                if wrong and len(result.examples) < MAX_EXAMPLES:
                    result.examples.append(wrong[0])
        result.verdicts[Violation.OWN_WRITE] = sum(len(w.own_reads_wrong) for w in self.writes.values())
        return result

    def judge(self, read: Read) -> Iterator[Finding]:
        for cell in read.seen:
            yield from self._judge_cell(read, cell)
        if read.listing is not None:
            for cell in self.candidates[read.listing].difference(read.seen):
                yield from self._judge_cell(read, cell)

    def _judge_cell(self, read: Read, cell: str) -> list[Finding]:
        timeline, left_out = self.timelines.get(cell, self.never_written), cell not in read.seen
        due = bisect_left(timeline.due, read.start) - 1
        # The newest version that explains the answer, since a cell can be absent more than once.
        for at in reversed(range(bisect_right(timeline.visible, read.end))):
            version = timeline.versions[at]
            if read.listing not in version.listings if left_out else version.value == read.seen[cell]:
                break
        else:
            early = not left_out and read.seen[cell] in timeline.values
            return [Finding(Violation.UNCOMMITTED if early else Violation.ROLLED_BACK, read, cell)]
        findings: list[Finding] = []
        for later in range(at + 1, due + 1):
            if (write := timeline.writes[later]).finished >= read.start:
                continue
            verdict = self._excuse(read, write) or Violation.STALE
            findings.append(Finding(verdict, read, cell, write))
            if left_out and later == at + 1 and verdict in (Excuse.UNDELIVERED, Excuse.DOUBLE_FAULT):
                break  # the list never heard of this arrival, so edits of the row cannot reach it either
            if verdict is Violation.STALE:
                break
        return findings

    def _excuse(self, read: Read, write: Write) -> Excuse | None:
        if write.process == read.process:
            return None
        in_local_tier = read.since is not None and read.sources & LOCAL
        if in_local_tier and write.finished >= max(read.since or -inf, read.start - LOCAL_MAX_LAG):
            return Excuse.SCOPE
        if write.id in self.undelivered and read.start <= write.finished + RECOVERY_INTERVAL:
            return Excuse.UNDELIVERED
        return Excuse.DOUBLE_FAULT if write.id in self.double_faults else None


def _is_double_fault(write: Write, faults: Sequence[Fault]) -> bool:
    if write.returned is not None or write.recorded:
        return False
    # Losing a hold after the commit is harmless: whoever fills next reads the new data.
    began = max(write.start, write.committing)
    lost = any(fault.loses_holds and fault.start < write.finished and began < fault.end for fault in faults)
    return lost or not write.held
