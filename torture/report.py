"""The printed report."""

from collections import Counter
from collections.abc import Iterator, Sequence

from torture.checker import Checker, Excuse, Finding, Result, Violation
from torture.history import DATABASE, LOCAL, SHARED, Fault


def _line(label: str, number: int, of: int | None = None) -> str:
    return f"{label:<56}{number:>10,}" + (f"{number / of:>8.1%}" if of else "")


def hits(result: Result) -> tuple[int, int]:
    """The reads that made no query: those answered by the local tier alone, and those that needed Redis."""
    return result.sources[LOCAL], result.sources[SHARED] + result.sources[SHARED | LOCAL]


def summary(checker: Checker, result: Result, faults: Sequence[Fault], kinds: Sequence[str]) -> Iterator[str]:
    reads, (local, shared) = result.sources.total(), hits(result)
    yield _line("reads", reads)
    yield _line("  local hits", local, reads)
    yield _line("  shared hits", shared, reads)
    yield _line("  used the database", sum(n for each, n in result.sources.items() if each & DATABASE), reads)
    yield _line("  in a scope", result.scoped, reads)
    for kind, number in sorted(result.kinds.items()):
        yield _line(f"  of {kind}", number, reads)
        yield _line(f"    hits on {kind}", result.hits[kind], number)
    writes = checker.writes.values()
    orphans = {write.id for write in writes if write.returned is None}
    yield _line("writes", len(writes))
    yield _line("  from outside Django", sum(write.outside for write in writes))
    yield _line("  committed a change", len(checker.committed))
    yield _line("  committed, undelivered and recorded", len(checker.undelivered))
    yield _line("  writer died, committed", len(orphans & checker.committed))
    yield _line("  writer died, not committed", len(orphans - checker.committed))
    yield _line("  writer died, committed and hold lost", len(checker.double_faults))
    yield _line("  read back inside their transactions", sum(write.own_reads for write in writes))
    yield _line("faults", len(faults))
    dealt = Counter(fault.kind for fault in faults)
    yield from (_line(f"  {kind}", dealt[kind]) for kind in kinds)
    yield "older reads within the documented limits"
    yield from (_line(f"  {excuse.value}", result.verdicts[excuse]) for excuse in Excuse)
    yield _line("violations", result.violations)
    yield from (_line(f"  {violation.value}", result.verdicts[violation]) for violation in Violation)


def evidence(checker: Checker, result: Result, faults: Sequence[Fault]) -> Iterator[str]:
    for finding in result.examples:
        yield from _explain(finding, faults)
    wrong = (f"{w.kind} {w.id}: {text}" for w in checker.writes.values() for text in w.own_reads_wrong)
    if first := next(wrong, None):
        yield f"{Violation.OWN_WRITE.value}: {first}"


def _explain(finding: Finding, faults: Sequence[Fault]) -> Iterator[str]:
    """Times are in seconds from the start of the read."""
    read, cell, write = finding.read, finding.cell, finding.missed

    def at(time: float | None) -> str:
        return "never" if time is None else f"{time - read.start:+.4f}"

    names = {LOCAL: "local tier", SHARED: "Redis", DATABASE: "database"}
    sources = " and ".join(name for source, name in names.items() if read.sources & source)
    saw = f"{cell} as {read.seen[cell]}" if cell in read.seen else f"no {cell}"
    saw = saw if read.size is None else f"a count of {read.size}, which cannot be right about {cell},"
    where = f" in {read.listing}" if read.listing else ""
    scope = "" if read.since is None else f", in a scope since {at(read.since)}"
    what = f"{finding.verdict.value}, of {read.kind}"
    yield f"{what}: process {read.process} saw {saw}{where}, from {sources}{scope}"
    if write is None:
        return
    yield (
        f"  missed {write.kind} {write.id} of process {write.process}: began {at(write.start)}, "
        f"settled {at(write.settled)}, returned {at(write.returned)}, "
        f"held={write.held} recorded={write.recorded} delivered={write.delivered}"
        + (f", followed {at(write.followed)}" if write.outside else "")
    )
    for fault in [fault for fault in faults if fault.start < read.end][-2:]:
        yield f"  {fault.kind}: {at(fault.start)} to {at(fault.end)}"
