from autocache_refs import bypass
from autocache_refs.reading.queries.structures import structures
from tests.support.oracle import outcome
from tests.support.queries import queries


def from_database(read):
    with bypass():
        return outcome(read)


def is_right(read):
    """Whether it was a hit."""
    expected = from_database(read)
    with queries() as seen:
        assert outcome(read) == expected
    return not seen


def is_cached(read):
    is_right(read)
    return is_right(read)


def reasons():
    return " | ".join(each.reason for each in structures.values() if each.reason)
