"""The catalogue is learnt again after DDL, whoever makes it, and seldom otherwise."""

from threading import current_thread, main_thread

import pytest
from django.core import checks
from django.db import DatabaseError, connection, transaction

from autocache_refs.schema.catalogue import catalogue_of, learning, why_uncacheable
from autocache_refs.support.resets import reset
from autocache_refs.writing import announcements, lookout
from tests.catalogue.helpers import changing, outside_django, sparing
from tests.support.databases import ENGINE, is_mysql
from tests.support.oracle import row_agrees
from tests.support.queries import at_query, queries
from tests.support.roles import role_granted
from tests.testapp.models import Price, Secret, Unrelated

pytestmark = pytest.mark.databases


@pytest.fixture
def ddl(lab):
    """The SQL for a trigger by which a new Unrelated changes a Secret, which is cached."""
    Secret.objects.create(pk=1, text="a")
    Unrelated.objects.create()
    row_agrees(Secret, 1)
    text = "concat(text, 'x')" if ENGINE == "mariadb" else "text || 'x'"
    return lab.trigger_sql("AFTER INSERT", "testapp_unrelated", f"UPDATE testapp_secret SET text = {text}")


@pytest.fixture
def looks(monkeypatch):
    """Counts the times that a database is asked for its fingerprint, and for its catalogue."""
    counts = {"fingerprint": 0, "catalogue": 0}
    for name in counts:

        def counted(*args, name=name, real=getattr(learning.Question, name)):  # noqa: B008
            counts[name] += 1
            return real(*args)

        monkeypatch.setattr(learning.Question, name, counted)
    return counts


def test_ddl_by_another_django_process_counts_as_soon_as_it_returns(ddl, spawn, configure):
    configure(RECOVERY_INTERVAL=600)
    writer = spawn()
    writer("Unrelated.objects.create().pk")
    with connection.cursor() as cursor:
        for statement in ddl:
            cursor.execute(statement)
    with changing(Secret):
        writer("Unrelated.objects.create().pk")


def test_nothing_is_stored_while_a_writer_may_still_have_the_old_catalogue(ddl, lab, monkeypatch, elsewhere):
    seen = []

    def during_the_lease(seconds):
        # The reader may announce the change too, and must not then wait for itself.
        if seen or statement is not ddl[-1] or current_thread() is not main_thread():
            return
        for _ in range(2):
            outside_django(["INSERT INTO testapp_unrelated (text) VALUES ('')"])
            seen.append(elsewhere(lambda: Secret.cache.get(1).text == Secret.objects.get().text))

    monkeypatch.setattr(announcements, "sleep", during_the_lease)
    for statement in ddl:
        lab.sql(statement)
    assert seen == [True, True]


def test_ddl_from_outside_is_made_up_for_by_a_reader(ddl, clock):
    outside_django(ddl)
    Unrelated.objects.create()
    clock.advance(60)
    row_agrees(Secret, 1)
    with changing(Secret):
        Unrelated.objects.create()


def test_ddl_from_outside_is_made_up_for_by_a_process_that_starts_later(ddl):
    outside_django([*ddl, "INSERT INTO testapp_unrelated (text) VALUES ('')"])
    reset()
    row_agrees(Secret, 1)
    with sparing(Secret):  # but only by the first
        reset()


def test_ddl_from_outside_is_found_by_a_process_that_only_writes(ddl, clock, looks):
    outside_django(ddl)
    clock.advance(60)
    Unrelated.objects.create()
    assert looks["catalogue"] == 1
    with changing(Secret):
        Unrelated.objects.create()


def test_a_write_that_ddl_overtakes_is_made_up_for(ddl, clock, monkeypatch):
    monkeypatch.setattr(announcements, "announce", lambda *args, **kwargs: set())  # as if another had

    def overtake():
        outside_django(ddl)
        clock.advance(0.2 if ENGINE == "sqlite" else 60)

    with changing(Secret), at_query(1, overtake, before=True):
        Unrelated.objects.create()


@pytest.mark.engine("postgresql", "sqlite")
def test_ddl_in_a_transaction_counts_at_once_for_it_and_for_others_when_it_commits(ddl, lab, elsewhere):
    with transaction.atomic():
        lab.sql(*ddl)
        with changing(Secret):
            Unrelated.objects.create()
        assert elsewhere(lambda: Secret.cache.get(1).text) == "a"
    with changing(Secret):
        elsewhere(Unrelated.objects.create)


@pytest.mark.engine("postgresql", "sqlite")
def test_ddl_that_is_rolled_back_is_forgotten(ddl, lab):
    with transaction.atomic():
        lab.sql(*ddl)
        Unrelated.objects.create()
        transaction.set_rollback(True)
    with sparing(Secret):
        Unrelated.objects.create()
    lab.sql(*ddl)
    with transaction.atomic():
        with transaction.atomic():
            lab.sql(lab.undo[-1])
            Unrelated.objects.create()
            transaction.set_rollback(True)
        with changing(Secret):
            Unrelated.objects.create()


@pytest.mark.engine("postgresql", "sqlite")
def test_a_trigger_made_in_a_test_case(ddl, lab):
    block = transaction.atomic()
    block._from_testcase = True
    with block:
        lab.sql(*ddl)
        for _ in range(2):
            with changing(Secret):
                Unrelated.objects.create()
        transaction.set_rollback(True)
    assert Secret.cache.get(1).text == "a"


@pytest.mark.engine("postgresql")
def test_a_snapshot_from_before_the_ddl(ddl, clock):
    with changing(Secret), transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        cursor.execute("SELECT 1")
        outside_django(ddl)
        clock.advance(60)
        Unrelated.objects.create()


def test_a_process_whose_first_write_is_in_a_transaction(ddl, lab):
    lab.sql(*ddl)
    row_agrees(Secret, 1)
    reset()
    with transaction.atomic():
        Unrelated.objects.create()
        assert Secret.cache.get(1).text == Secret.objects.get().text
    row_agrees(Secret, 1)


def test_writes_and_new_connections_do_not_learn_it_again_and_no_query_is_counted(ddl, lab, looks, clock):
    lab.sql(*ddl)
    learnt = looks["catalogue"]
    for _ in range(3):
        connection.close()
        clock.advance(60)
        Unrelated.objects.count()
        with queries(1):
            Unrelated.objects.create()
    assert looks["catalogue"] == learnt
    looked = looks["fingerprint"]
    with transaction.atomic():
        for _ in range(100):
            Unrelated.objects.create()
    assert looks["fingerprint"] - looked < 20


def test_a_catalogue_that_cannot_be_read_means_more_and_spoils_no_transaction(
    ddl, monkeypatch, clock, caplog
):
    price = Price.objects.create(pk=1)
    row_agrees(Price, price.pk)
    outside_django(ddl)
    with monkeypatch.context() as patch:
        patch.setattr(learning.Question, "fingerprint", lambda self: self._cursor.execute("SELECT no_such"))
        clock.advance(60)
        with transaction.atomic():
            Unrelated.objects.create()
            assert "could not be read" in why_uncacheable(connection, "testapp_price")
            assert Unrelated.objects.count() == 2
        row_agrees(Secret, 1, then_hit=False)
    assert "catalogue of the database 'default' could not be read" in caplog.text
    clock.advance(60)
    with queries(1):
        Price.cache.get(price.pk)
    row_agrees(Secret, 1)


@pytest.mark.engine("postgresql")
def test_a_transaction_that_has_failed_is_not_asked(ddl, clock, caplog):
    with sparing(Secret), transaction.atomic(), connection.cursor() as cursor:
        for sql in ("SELECT 1 / 0", "DELETE FROM testapp_unrelated"):
            with pytest.raises(DatabaseError):
                cursor.execute(sql)
            clock.advance(3)
    assert not caplog.text


@pytest.mark.engine("postgresql")
def test_ordinary_ddl_has_nobody_learn_it_again_but_a_rename_does(lab, clock, looks):
    base = lab.model("base", cached=False)
    lab.sql("CREATE TABLE lab_old (id bigint PRIMARY KEY, n int)")
    view = lab.view("view", "SELECT id, n FROM lab_old")
    row_agrees(view, 1)
    learnt = looks["catalogue"]
    outside_django(["CREATE INDEX ON lab_old (n)", "DROP TABLE lab_base", "CREATE TABLE lab_new (n serial)"])
    lab.undo.append("DROP TABLE lab_new")
    clock.advance(60)
    row_agrees(view, 1)
    assert looks["catalogue"] == learnt
    outside_django(["ALTER TABLE lab_old RENAME TO lab_base"])
    clock.advance(60)
    with changing(view):
        base.objects.create(pk=1)


@pytest.mark.engine("postgresql", "mariadb")
def test_a_costly_look_is_shared_for_a_second(ddl, clock, looks, monkeypatch):
    monkeypatch.setattr(lookout, "COSTLY", 1e-9)
    clock.advance(60)
    catalogue = catalogue_of(connection)
    assert announcements.was_seen("default", catalogue)
    clock.advance(60)
    announcements.share_look("default", catalogue)  # as another process would
    Unrelated.objects.create()
    assert looks["fingerprint"] == 1
    clock.advance(60)
    Unrelated.objects.create()
    assert looks["fingerprint"] == 2


@pytest.mark.engine("mariadb")
@pytest.mark.not_on_mysql("sign of a hidden trigger")
def test_a_trigger_whose_body_is_hidden_from_the_user_may_write_anything(ddl, lab):
    lab.sql(*ddl)
    with role_granted("SELECT, INSERT ON *"), changing(Secret):
        Unrelated.objects.create()


@pytest.mark.engine("mariadb")
@pytest.mark.parametrize(
    ("privileges", "hidden"),
    [("SELECT, INSERT", True), ("SELECT, SHOW VIEW, TRIGGER", False), ("ALL", False)],
)
def test_a_check_says_when_mysql_hides_triggers(lab, privileges, hidden):
    with role_granted(f"{privileges} ON *"):
        found = checks.run_checks(tags=[checks.Tags.database], databases=["default"])
        assert ("autocache_refs.W021" in [each.id for each in found]) == (hidden and is_mysql())
