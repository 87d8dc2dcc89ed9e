"""The test runner that runtests.py is given. It writes what happened to the file CONFORMANCE_REPORT."""

import json
import os
import unittest
from pathlib import Path
from typing import Any

from django.test import SimpleTestCase
from django.test.runner import DiscoverRunner
from django.test.testcases import _AssertNumQueriesContext
from django.test.utils import CaptureQueriesContext

from autocache_refs.internals import selects
from conformance.referee import Referee

__unittest = True  # or a traceback would end at the first frame of this module

referee = Referee()
ran: set[str] = set()
miscounted: dict[str, set[str]] = {"fewer": set(), "more": set()}


def note_count(context: Any, *error: Any) -> None:
    """In place of assertNumQueries' failure, which would keep the rest of the test from running."""
    CaptureQueriesContext.__exit__(context, *error)
    if error[0] is None and len(context) != context.num:
        miscounted["fewer" if len(context) < context.num else "more"].add(referee.test)


def call_test_method(test: Any, method: Any) -> None:
    referee.test = test.id()
    ran.add(test.id())
    referee.thread.earlier.clear()
    unittest.TestCase._callTestMethod(test, method)
    referee.end_test()


class Runner(DiscoverRunner):
    def run_checks(self, databases: Any) -> None:
        """They are slow with so many models, and say nothing about reads."""

    def run_suite(self, suite: Any, **kwargs: Any) -> Any:
        if selects.answerers:
            referee.install()
        _AssertNumQueriesContext.__exit__ = note_count
        SimpleTestCase._callTestMethod = call_test_method
        # The report has them, and describing a subtest would run its querysets after its transaction.
        unittest.TextTestResult.printErrors = lambda result: None
        result = super().run_suite(suite, **kwargs)
        failed = [
            *result.failures,
            *result.errors,
            *((each, "It passed.") for each in result.unexpectedSuccesses),
        ]
        report = {
            "ran": sorted(ran - {test.id() for test, _ in result.skipped}),
            "skipped": len(result.skipped),
            "counts": referee.counts,
            "mismatches": referee.mismatches,
            "miscounted": {name: sorted(tests) for name, tests in miscounted.items()},
            "failures": {getattr(test, "test_case", test).id(): text for test, text in failed},
        }
        Path(os.environ["CONFORMANCE_REPORT"]).write_text(json.dumps(report))
        return result
