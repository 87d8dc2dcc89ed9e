"""Deletes stay the statements that Django wrote, and leave an absence only where a row really went."""

import sqlite3
from contextlib import closing, suppress

import pytest
from django.db import DatabaseError, connection, transaction
from django.db.models.signals import post_delete, pre_delete

from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import relation_agrees, row_agrees
from tests.support.queries import at_query, queries
from tests.testapp.models import Book, Cell, Person, Profile, Secret, Stub, Ticket

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


@pytest.mark.parametrize("count", [3, 1500])
def test_a_fast_delete_is_still_one_statement_and_counts_its_rows(count):
    ticket = Ticket.objects.create()
    Stub.objects.bulk_create(Stub(ticket=ticket) for _ in range(count))
    relation_agrees(ticket, "stubs")
    with queries(1):
        assert Stub.objects.filter(ticket=ticket).delete() == (count, {"testapp.Stub": count})
    assert ticket.cache.stubs == []


def test_a_delete_by_filter_is_still_atomic(elsewhere):
    Profile.objects.create(person=PersonFactory(), bio="expired")
    with at_query(1, lambda: elsewhere(lambda: Profile.objects.update(bio="renewed")), before=True):
        assert Profile.objects.filter(bio="expired").delete()[0] == 0


@pytest.mark.not_on_mysql("RETURNING")
def test_rows_deleted_by_a_cascade_or_a_filter_are_known_to_be_absent():
    book, cell = BookFactory(), Cell.objects.create(sheet="a", position=1)
    book.author.delete()
    Cell.objects.filter(value=0).delete()
    with queries(0):
        assert Book.cache.get_many([book.pk]) == Cell.cache.get_many([cell.pk]) == {}


def test_delete_signals_alone_leave_no_absence():
    """Soft-delete libraries send them."""
    person = PersonFactory()
    with transaction.atomic():
        for signal in (pre_delete, post_delete):
            signal.send(Person, instance=person, using="default", origin=person)
    row_agrees(Person, person.pk)


@pytest.mark.engine("postgresql")
def test_a_commit_that_the_server_turns_into_a_rollback_leaves_no_absence():
    pk = Secret.objects.create(text="x").pk
    with transaction.atomic():
        Secret.objects.filter(pk=pk).delete()
        with suppress(DatabaseError), connection.cursor() as cursor:
            cursor.execute("SELECT 1 / 0")
    assert Secret.cache.get(pk).pk == pk


@pytest.mark.engine("sqlite")
def test_a_delete_does_not_read_first_which_would_fail_on_meeting_another_writer(configure):
    Secret.objects.create(text="x")
    configure()  # so that a look for undelivered invalidations is due

    def another_writer():
        with closing(sqlite3.connect(connection.settings_dict["NAME"], isolation_level=None)) as other:
            other.execute("INSERT INTO testapp_unrelated (text) VALUES ('x')")

    with at_query(1, another_writer, before=True):
        assert Secret.objects.filter(text="x").delete()[0] == 1
