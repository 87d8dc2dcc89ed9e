"""Whether a test runner is at work, which Django keeps to itself."""

import sys


def tests_are_running() -> bool:
    state = getattr(sys.modules.get("django.test.utils"), "_TestState", None)
    return hasattr(state, "saved_data")
