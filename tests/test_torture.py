import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import databases
from tests.support.servers import missing, require, wait_for
from torture.checker import Checker, Excuse, Violation
from torture.history import (
    DATABASE,
    LOCAL,
    SETUP,
    SHARED,
    Fault,
    Log,
    Progress,
    Read,
    Version,
    Write,
    load_reads,
    load_writes,
    note_progress,
)
from torture.postgresql import programs

READER, WRITER = 1, 2
STALE, ROLLED_BACK, UNCOMMITTED = {Violation.STALE}, {Violation.ROLLED_BACK}, {Violation.UNCOMMITTED}
FINE = set()
OLD_THEN_NEW = [Version(SETUP, "old"), Version(1, "new")]


def write(id=1, start=9, **changes):
    """By default it commits at 9.5, is delivered, and returns at 10."""
    normal = {"settled": start + 0.5, "returned": start + 1, "held": True, "delivered": True}
    return Write(id, WRITER, "save", start, **{**normal, **changes})


def killed(**changes):
    return write(**{"returned": None, "delivered": False, "died": 10, **changes})


def undelivered(**changes):
    return write(**{"held": False, "delivered": False, "recorded": True, **changes})


def read(value, at, *, sources=SHARED, since=None, process=READER):
    return Read(process, at, at + 0.001, {"row": value}, sources, since)


def listed(at, **seen):
    return Read(READER, at, at + 0.001, seen, SHARED, listing="list")


def verdicts(a_read, *writes, versions=OLD_THEN_NEW, faults=()):
    result = Checker({"row": versions}, {each.id: each for each in writes}, faults).check([a_read])
    return set(+result.verdicts)


@pytest.mark.parametrize(
    ("value", "at", "expected"),
    [
        ("old", 8, FINE),
        ("old", 9.9, FINE),
        ("new", 9.1, FINE),
        ("new", 11, FINE),
        ("old", 10.001, STALE),
        ("new", 8, UNCOMMITTED),
        (None, 8, ROLLED_BACK),
    ],
)
def test_either_value_may_be_read_only_during_the_write(value, at, expected):
    assert verdicts(read(value, at), write()) == expected


def test_a_transaction_is_not_visible_before_it_commits():
    assert verdicts(read("new", 9.2), write(committing=9.4)) == UNCOMMITTED


def test_what_the_database_did_not_commit_may_never_be_read():
    assert verdicts(read("new", 9.7), write(), versions=OLD_THEN_NEW[:1]) == ROLLED_BACK


def test_only_the_last_value_of_a_transaction_is_committed():
    versions = [Version(SETUP, "old"), Version(1, "halfway"), Version(1, "new")]
    assert verdicts(read("halfway", 9.7), write(), versions=versions) == ROLLED_BACK


def test_overlapping_writes_are_ordered_by_the_database():
    writes, versions = (write(returned=20), write(2, 9.1)), [*OLD_THEN_NEW, Version(2, "newer")]
    assert verdicts(read("newer", 21), *writes, versions=versions) == FINE
    assert verdicts(read("new", 11), *writes, versions=versions) == STALE


@pytest.mark.parametrize(("at", "expected"), [(8, FINE), (11, STALE), (19.5, FINE), (30, FINE)])
def test_absence_is_stale_only_while_the_row_exists(at, expected):
    versions = [Version(1, "new"), Version(2, None)]
    assert verdicts(read(None, at), write(), write(2, 19), versions=versions) == expected


def test_a_list_must_gain_and_lose_its_members():
    arrives = [Version(SETUP, "old"), Version(1, "new", ("list",))]
    leaves = [Version(SETUP, "old", ("list",)), Version(1, "new")]
    assert verdicts(listed(11), write(), versions=arrives) == STALE
    assert verdicts(listed(11, row="new"), write(), versions=arrives) == FINE
    assert verdicts(listed(11, row="old"), write(), versions=leaves) == STALE
    assert verdicts(listed(11), write(), versions=leaves) == FINE


def test_a_transaction_must_see_its_own_writes():
    assert verdicts(read("new", 11), write(own_reads_wrong=["row"])) == {Violation.OWN_WRITE}


@pytest.mark.parametrize(
    ("a_read", "expected"),
    [
        (read("old", 10.09, sources=LOCAL, since=9.9), {Excuse.SCOPE}),
        (read("old", 10.11, sources=LOCAL, since=9.9), STALE),
        (read("old", 10.09, sources=LOCAL, since=10.01), STALE),
        (read("old", 10.09, sources=LOCAL), STALE),
        (read("old", 10.09, sources=SHARED | DATABASE, since=9.9), STALE),
        (read("old", 10.09, sources=LOCAL, since=9.9, process=WRITER), STALE),
    ],
    ids=["excused", "past the lag", "before the scope", "no scope", "not local", "own write"],
)
def test_a_scope_excuses_only_the_local_tiers_lag(a_read, expected):
    assert verdicts(a_read, write()) == expected


@pytest.mark.parametrize(
    ("a_read", "a_write", "expected"),
    [
        (read("old", 11.9), undelivered(), {Excuse.UNDELIVERED}),
        (read("old", 12.1), undelivered(), STALE),
        (read("old", 11, process=WRITER), undelivered(), STALE),
        (read("old", 11), undelivered(delivered=True), STALE),
        (read("old", 11), undelivered(recorded=False), STALE),
        (read("old", 11.4), killed(held=False, recorded=True), {Excuse.UNDELIVERED}),
        (read("old", 11.6), killed(held=False, recorded=True), STALE),
    ],
    ids=["excused", "too late", "own write", "released after all", "not recorded", "killed", "killed, late"],
)
def test_an_outage_excuses_only_recorded_writes_and_briefly(a_read, a_write, expected):
    assert verdicts(a_read, a_write) == expected


@pytest.mark.parametrize("excused", [undelivered(), killed(held=False)])
def test_an_excuse_does_not_cover_the_next_write(excused):
    versions = [*OLD_THEN_NEW, Version(2, "newer")]
    assert verdicts(read("old", 11.2), excused, write(2, 10), versions=versions) == STALE


def test_a_list_may_lack_an_edited_row_only_while_its_arrival_is_excused():
    versions = [Version(1, "new", ("list",)), Version(2, "newer", ("list",))]
    assert verdicts(listed(11.5), undelivered(), write(2, 10), versions=versions) == {Excuse.UNDELIVERED}
    assert verdicts(listed(12.1), undelivered(), write(2, 10), versions=versions) == STALE
    assert verdicts(listed(11.5), write(returned=20), write(2, 10), versions=versions) == STALE


def test_a_killed_write_is_due_once_it_is_known_to_have_committed():
    assert verdicts(read("old", 9.6), killed()) == STALE
    assert verdicts(read("old", 9.6), killed(settled=None)) == FINE
    assert verdicts(read("old", 10.1), killed(settled=None)) == STALE
    assert verdicts(read("old", 10.1), killed(), versions=OLD_THEN_NEW[:1]) == FINE


@pytest.mark.parametrize(
    ("a_write", "fault", "expected"),
    [
        (killed(held=False), Fault("pause", 8, 11), {Excuse.DOUBLE_FAULT}),
        (killed(), Fault("eviction", 9.2, 9.3, loses_holds=True), {Excuse.DOUBLE_FAULT}),
        (killed(), Fault("eviction", 8, 8.9, loses_holds=True), STALE),
        (killed(), Fault("eviction", 9.6, 11, loses_holds=True), STALE),
        (killed(), Fault("pause", 8, 11), STALE),
        (write(), Fault("eviction", 9.2, 9.3, loses_holds=True), STALE),
    ],
    ids=["never held", "evicted", "before the hold", "after the commit", "hold kept", "writer lived"],
)
def test_a_double_fault_takes_both_a_death_and_a_lost_hold(a_write, fault, expected):
    assert verdicts(read("old", 50), a_write, faults=[fault]) == expected


def outside(**changes):
    return write(**{"outside": True, "settled": None, "held": False, "delivered": False, **changes})


@pytest.mark.parametrize(
    ("a_read", "followed", "expected"),
    [
        (read("old", 10.4), 10.5, {Excuse.OUTSIDE}),
        (read("old", 10.6), 10.5, STALE),
        (read("old", 10.55, sources=LOCAL, since=10.4), 10.5, {Excuse.OUTSIDE}),
        (read("old", 13.9), 20, {Excuse.OUTSIDE}),
        (read("old", 14.1), 20, STALE),
    ],
    ids=["not yet followed", "followed", "in a scope", "within the lease", "past it"],
)
def test_an_outside_write_is_due_once_it_is_followed_or_the_lease_is_over(a_read, followed, expected):
    assert verdicts(a_read, outside(followed=followed)) == expected


def test_a_follower_answers_for_what_it_names_and_for_all_before_a_renewal():
    writes = [outside(xid=7), outside(xid=8), outside(xid=9, start=30)]
    note_progress(writes, [Progress(10.1, [7]), Progress(10.2, [], 9.9), Progress(10.7, [], 10.4)])
    assert [each.followed for each in writes] == [10.1, 10.7, float("inf")]


def test_a_filtered_list_may_lack_a_row_whose_arrival_at_its_parent_is_excused():
    versions = [Version(1, "new", ("list",)), Version(2, "marked", ("list", "list?marked"))]
    lacking = listed(11.5)._replace(listing="list?marked")
    assert verdicts(lacking, outside(followed=12), write(2, 10), versions=versions) == {Excuse.OUTSIDE}
    assert verdicts(lacking, outside(followed=11), write(2, 10), versions=versions) == STALE


def of_two_rows(*reads):
    """The first is a member all along, and the second from 10 on."""
    versions = {"row:1": [Version(SETUP, "a", ("list",))], "row:2": [Version(1, "b", ("list",))]}
    return set(+Checker(versions, {1: write()}, ()).check(reads).verdicts)


@pytest.mark.parametrize(
    ("size", "at", "expected"),
    [(1, 8, FINE), (2, 8, UNCOMMITTED), (1, 9.5, FINE), (2, 9.5, FINE), (1, 11, STALE), (3, 11, ROLLED_BACK)],
)
def test_a_count(size, at, expected):
    assert of_two_rows(listed(at)._replace(size=size)) == expected


def test_a_slice_answers_for_the_rows_up_to_its_last():
    assert of_two_rows(listed(11, **{"row:1": "a"})._replace(last=1)) == FINE
    assert of_two_rows(listed(11, **{"row:1": "a"})._replace(last=3)) == STALE


def test_an_answer_that_was_right_is_judged_again_after_a_write():
    assert of_two_rows(*(listed(at, **{"row:1": "a"}) for at in (7, 8, 9.9))) == FINE
    assert of_two_rows(*(listed(at, **{"row:1": "a"}) for at in (7, 8, 10.1))) == STALE
    assert of_two_rows(*(listed(at, **{"row:1": "a", "row:2": "b"}) for at in (11, 8))) == UNCOMMITTED


def test_a_log_survives_a_kill_in_mid_record(tmp_path):
    writes, reads = Log(tmp_path, "writes", WRITER), Log(tmp_path, "reads", READER)
    writes.add(vars(killed(settled=None)))
    writes.add(vars(killed()))
    reads.add(read("old", 1))
    for log in (writes, reads):
        os.write(log.file, b'{"id": 1, "proc')
        os.close(log.file)
    assert load_writes(tmp_path, {WRITER: 12}) == {1: killed(died=12)}
    assert list(load_reads(tmp_path)) == [read("old", 1)]


@contextmanager
def torture(folder, *options, engine=None):
    require("redis-server")
    engine = engine or ("postgresql" if databases.ENGINE == "postgresql" else "sqlite")
    if engine == "postgresql" and not programs():
        missing("PostgreSQL's server is not installed")
    with subprocess.Popen(
        [sys.executable, "-m", "torture", "--seed=1", "--seconds=120", f"--database={engine}", *options],
        cwd=Path(__file__).parent.parent,
        env={**os.environ, "TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def short_run(folder, *options, engine=None):
    with torture(folder, "--reads=2000", *options, engine=engine) as process:
        report = process.communicate(timeout=300)[0]
    print(report)
    lines = re.findall(r"^ *(\S.*?) {2,}([\d,]+)(?: +[\d.]+%)?$", report, re.MULTILINE)
    return process.returncode, {label: int(number.replace(",", "")) for label, number in lines}


@pytest.mark.databases
@pytest.mark.engine("sqlite", "postgresql")
def test_a_short_run_meets_every_fault_and_reads_nothing_stale(tmp_path):
    status, counts = short_run(tmp_path)
    assert (status, counts["violations"]) == (0, 0)
    labels = list(counts)
    kinds = labels[labels.index("faults") + 1 : labels.index(Excuse.SCOPE.value)]
    assert len(kinds) == (15 if databases.ENGINE == "postgresql" else 11)
    hits = [f"hits on {kind}" for kind in ("rows", "queries", "functions", "pages")]
    for label in [*kinds, *hits, "local hits", "shared hits", "writer died, committed"]:
        assert counts[label] > 0, label
    assert not list(tmp_path.iterdir())


def test_a_naive_cache_is_caught(tmp_path):
    status, counts = short_run(tmp_path, "--cache=naive")
    assert status == 1
    assert counts["stale reads"] > 0
    assert [counts[excuse.value] for excuse in Excuse] == [0, 0, 0, 0]


def test_a_cache_that_ignores_the_lease_is_caught(tmp_path):
    status, counts = short_run(tmp_path, "--break=lease", "--faults=killed for longer", engine="postgresql")
    assert (status, counts["stale reads"] > 0) == (1, True)


def test_an_interrupted_run_leaves_nothing_behind(tmp_path):
    with torture(tmp_path) as process:
        wait_for(lambda: len(list(tmp_path.glob("*/reads-*"))) >= 6, 120)
        process.send_signal(signal.SIGINT)
        # The workers share the pipe, so it closes only when the last of them has gone.
        process.communicate(timeout=60)
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())
