"""Random queries and writes, against the ORM."""

from collections import Counter
from contextlib import suppress

import pytest
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import EmptyResultSet, FieldError
from django.db import DatabaseError, IntegrityError, connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from autocache_refs import scope
from autocache_refs.internals import selects
from autocache_refs.internals.outlines import Outline
from autocache_refs.internals.queries import run
from autocache_refs.reading.queries import structures
from autocache_refs.reading.queries.parameters import spelled
from tests.automatic.helpers import from_database
from tests.automatic.random_queries import SEEDS, Maker, any_model
from tests.automatic.random_writes import Writer
from tests.support.oracle import outcome
from tests.support.queries import queries
from tests.testapp.models import Book, Person

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("automatic")]

# What Django or the database says of a query that makes no sense.
REFUSALS = (DatabaseError, FieldError, TypeError, ValueError, NotImplementedError)


class Rollback(Exception):
    pass


@pytest.fixture(autouse=True)
def never_back_off(monkeypatch):
    monkeypatch.setattr(structures, "MAX_WASTED", 10**9)
    monkeypatch.setattr(structures, "MAX_NOVEL", 10**9)


class Site:
    """Most of its reads and writes are about one model and its neighbours."""

    def __init__(self, seed, elsewhere=None):
        self.writer, self.elsewhere = Writer(seed), elsewhere
        self.random, self.log, self.counts, self.answers = self.writer.random, [], Counter(), {}
        self.writer.populate()
        centre = any_model(self.random)
        self.models = [None, *[centre] * 4, *(self.writer.walk(centre, 1)[1] for _ in range(2))]
        while len(self.answers) < 30:
            shape, model = self.random.random(), self.random.choice(self.models)
            for values in range(2):  # the second skips the compiler
                with suppress(*REFUSALS):
                    read = Maker(shape, shape + values).read(model)
                    with transaction.atomic():
                        self.answers[read] = from_database(read)

    def check(self, reads=None):
        for read in reads or self.answers:
            expected = from_database(read)
            with queries() as seen:
                found = outcome(read)
            assert found == expected, f"{read} after {self.log[-3:]}"
            self.counts["misses" if seen else "hits"] += 1
            self.counts["changes"] += expected != self.answers[read]
            self.answers[read] = expected

    def run(self, writes, depth=0):
        for _ in range(writes):
            if depth < 2 and self.writer.chance(0.15):
                with suppress(Rollback, IntegrityError), transaction.atomic():
                    self.log.append("begin")
                    self.run(2, depth + 1)
                    if self.elsewhere:  # nothing uncommitted may have been shared
                        self.elsewhere(lambda: self.check(list(self.answers)[::3]))
                    if self.writer.chance(0.5):
                        self.log.append("roll back")
                        raise Rollback
            else:
                self.log.append(self.writer.write(self.random.choice(self.models)))
            with scope():
                self.check()

    def pursue(self, read):
        """Only a write that changes an answer can make it stale, so rehearse writes until some do."""
        with CaptureQueriesContext(connection) as log:
            from_database(read)
        for sql in [each["sql"] for each in log][:1] * 12:
            state = self.random.getstate()
            with transaction.atomic():
                before = run(connection, sql, None)
                self.writer.aim_at(sql)
                changes = run(connection, sql, None) != before
                transaction.set_rollback(True)
            if changes:
                self.check([read])
                self.random.setstate(state)
                self.log.append(self.writer.aim_at(sql))
                self.check([read])

    def prove(self, record_property):
        self.check()
        self.run(4)
        self.writer.populate()  # since deletes cascade
        for read in self.answers:
            self.pursue(read)
        for name, count in self.counts.items():
            record_property(name, count)
        assert self.counts["hits"] > 10


@pytest.mark.parametrize("seed", SEEDS)
def test_reads_agree_with_the_orm_after_any_write(each_store, seed, elsewhere, record_property):
    Site(f"{each_store} {seed}", elsewhere).prove(record_property)


@pytest.mark.parametrize("seed", SEEDS)
def test_and_within_one_long_transaction(use_cache, seed, record_property):
    """As in a TestCase, where SQLite caches too."""
    use_cache("locmem")
    block = transaction.atomic()
    block._from_testcase = True
    with suppress(Rollback), block:
        Site(f"test {seed}").prove(record_property)
        raise Rollback


@pytest.mark.parametrize("seed", SEEDS)
def test_equal_outlines_and_values_compile_alike(committed, seed, monkeypatch, record_property):
    compiled, counts = {}, Counter()

    def compare(compiler):
        outline = Outline(compiler.query)
        key = (tuple(outline.parts), compiler.elide_empty, tuple(outline.values))
        sql, params, trace = selects.compile_traced(compiler)
        found = (sql, spelled(params))
        if outline.pure and key in compiled:
            counts["compared"] += 1
            assert found == compiled[key]
        elif outline.pure and trace.pure and sql:
            compiled[key] = found
        raise EmptyResultSet

    ContentType.objects.get_for_models(Person, Book)
    monkeypatch.setattr(selects, "answerers", [compare])
    for shape in range(100):
        for values, zone in [(0, "UTC"), (0, "Asia/Tokyo"), (1, "UTC"), (2, "UTC")]:
            with timezone.override(zone), suppress(EmptyResultSet, *REFUSALS):
                Maker(f"{seed} {shape}", f"{shape} {values}").read()()
    record_property("outlines compared", counts["compared"])
    assert counts["compared"] > 30
