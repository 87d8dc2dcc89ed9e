"""A write invalidates what its triggers, rules, cascades and functions may touch, and little else."""

import pytest
from django.db import connection, models, transaction
from django.db.models import Func

from tests.catalogue.helpers import changing, sparing
from tests.support.databases import ENGINE
from tests.support.oracle import relation_agrees, row_agrees

pytestmark = pytest.mark.databases

COUNT = "UPDATE lab_total SET n = n + 1"


@pytest.fixture
def total(lab):
    model = lab.model("total")
    model.objects.create(pk=1)
    return model


def test_a_chain_of_triggers_is_followed_and_costs_nothing_else(lab, total):
    first, read, _ = lab.model("first"), lab.model("read"), lab.model("second", cached=False)
    lab.trigger("AFTER INSERT", "lab_first", "INSERT INTO lab_second (n) SELECT count(*) FROM lab_read")
    lab.trigger("AFTER INSERT", "lab_second", COUNT)
    read.objects.create(pk=1)
    first.objects.create(pk=100)
    with sparing(read), sparing(first, 100):
        for write in (
            lambda: first.objects.create(pk=1),
            transaction.atomic(lambda: first.objects.bulk_create([first(pk=2)])),
        ):
            with changing(total):
                write()
    with changing(total), sparing(read):
        lab.sql("INSERT INTO lab_first (id, n) VALUES (3, 0)")
    with sparing(total):
        first.objects.update(n=1)
        first.objects.all().delete()


def test_an_upsert_fires_update_triggers(lab, total):
    item = lab.model("item", cached=False)
    lab.trigger("AFTER UPDATE", "lab_item", COUNT)
    item.objects.create(pk=1)
    unique = {} if ENGINE == "mariadb" else {"unique_fields": ["id"]}
    with changing(total):
        item.objects.bulk_create([item(pk=1, n=1)], update_conflicts=True, update_fields=["n"], **unique)


@pytest.mark.engine("postgresql", "sqlite")
def test_a_trigger_that_writes_other_rows_of_its_table(lab):
    item = lab.model("item")
    item.objects.bulk_create([item(pk=1, n=1), item(pk=2)])
    lab.trigger("AFTER UPDATE OF n", "lab_item", "UPDATE lab_item SET n = 0 WHERE NEW.n = 1 AND id <> NEW.id")
    with changing(item):
        item(pk=2, n=1).save()


@pytest.mark.engine("postgresql", "mariadb")
def test_a_trigger_that_changes_the_new_row(lab, total):
    item = lab.model("item", total=models.ForeignKey(total, models.DO_NOTHING, related_name="items"))
    other, assign = total.objects.create(pk=2), "SET" if ENGINE == "mariadb" else ""
    item.objects.bulk_create([item(pk=1, total_id=1), item(pk=2, total_id=1)])
    lab.trigger("BEFORE UPDATE", "lab_item", f"{assign} NEW.n = OLD.n + 1")
    with changing(item), sparing(item, 2):
        item(pk=1, total_id=1).save()
    lab.trigger("BEFORE INSERT", "lab_item", f"{assign} NEW.total_id = 2")
    relation_agrees(other, "items")
    item.objects.create(pk=3, total_id=1)
    assert [each.pk for each in other.cache.items] == [3]
    lab.trigger("BEFORE UPDATE", "lab_item", f"{assign} NEW.id = 50")
    with changing(item, 50):
        item.objects.filter(pk=1).update(n=9)


@pytest.mark.engine("postgresql", "sqlite")
@pytest.mark.parametrize("by", [{"pk": 1}, {"n": 0}])
def test_a_delete_that_a_trigger_turns_into_an_update(lab, total, by):
    item = lab.model("item")
    item.objects.create(pk=1)
    refuse = "SELECT RAISE(IGNORE)" if ENGINE == "sqlite" else "NULL"
    lab.trigger("BEFORE DELETE", "lab_item", f"UPDATE lab_item SET n = 1; {COUNT}; {refuse}", "NULL")
    with changing(item), changing(total):
        item.objects.filter(**by).delete()
    assert item.cache.get(1).n == 1


@pytest.mark.engine("postgresql", "sqlite")
def test_an_update_that_reports_no_rows_may_have_fired_a_trigger(lab, total):
    item = lab.model("item")
    item.objects.create(pk=1)
    refuse = "SELECT RAISE(IGNORE)" if ENGINE == "sqlite" else "NULL"
    lab.trigger("BEFORE UPDATE", "lab_item", f"{COUNT}; {refuse}", "NULL")
    with changing(total):
        assert item.objects.filter(pk=1).update(n=1) == 0


def test_cascades_that_only_the_database_knows_of(lab):
    parent = lab.model("parent", cached=False)
    for name, target, action in (("child", "parent", "CASCADE"), ("leaf", "child", "SET NULL")):
        lab.sql(
            f"CREATE TABLE lab_{name} (id bigint PRIMARY KEY, n bigint, FOREIGN KEY (n) "
            f"REFERENCES lab_{target} (id) ON DELETE {action} ON UPDATE CASCADE)",
            undo=f"DROP TABLE lab_{name}",
        )
    child, leaf = lab.model("child", create=False), lab.model("leaf", create=False)
    for model in (parent, child, leaf):
        model.objects.create(pk=1, n=1)
    with sparing(child):
        parent(pk=1, n=2).save()
    with changing(child):
        parent.objects.update(id=2)
    with changing(child), changing(leaf):
        parent.objects.filter(pk=2).delete()


def test_djangos_own_foreign_keys_cost_nothing(lab, total):
    item = lab.model("item", total=models.ForeignKey(total, models.DO_NOTHING))
    with sparing(total):
        item.objects.create(pk=1, total_id=1)
    with sparing(item):
        total.objects.create(pk=2).delete()


@pytest.mark.engine("postgresql", "mariadb")
def test_a_function_that_writes_is_seen_wherever_it_is_called(lab, total):
    item, other = lab.model("item", cached=False), lab.model("other")
    lab.function("lab_inner", COUNT)
    lab.function("lab_outer", "IF lab_inner() = 0 THEN RETURN 0; END IF")
    view = lab.view("view", "SELECT id, lab_outer() AS n FROM lab_item", cached=False)
    lab.trigger("AFTER DELETE", "lab_item", "IF lab_outer() = 0 THEN DELETE FROM lab_nothing; END IF")
    call = Func(function="lab_outer", output_field=models.IntegerField())
    item.objects.create(pk=1)
    other.objects.create(pk=1)
    for use in (
        lambda: lab.sql("SELECT lab_outer()"),
        lambda: lab.sql("/* first */ select LAB_OUTER ( );"),
        lambda: list(item.objects.annotate(x=call)),
        lambda: item.objects.update(n=call),
        lambda: list(view.objects.all()),
        lambda: item.objects.all().delete(),
    ):
        with changing(total), sparing(other):
            use()


@pytest.mark.engine("postgresql", "mariadb")
def test_a_function_that_only_reads_invalidates_nothing(lab, total):
    lab.function("lab_peek", "IF (SELECT count(*) FROM lab_total) = 0 THEN RETURN 0; END IF")
    with sparing(total):
        lab.sql("SELECT lab_peek()")


@pytest.mark.engine("postgresql")
def test_dynamic_sql_may_write_anything(lab, total):
    item = lab.model("item", cached=False)
    lab.trigger("AFTER INSERT", "lab_item", "EXECUTE 'UPDATE lab_' || 'total SET n = n + 1'")
    with changing(total):
        item.objects.create()


@pytest.mark.engine("postgresql")
def test_deferred_and_statement_triggers_and_defaults(lab, total):
    item = lab.model("item", cached=False)
    function, _ = lab.trigger_sql("", "", COUNT)
    run = f"EXECUTE FUNCTION {function.split()[2]}"
    lab.sql(
        function,
        f"CREATE CONSTRAINT TRIGGER late AFTER INSERT ON lab_item INITIALLY DEFERRED FOR EACH ROW {run}",
        f"CREATE TRIGGER once AFTER DELETE OR TRUNCATE ON lab_item {run}",
    )
    with changing(total), transaction.atomic():
        item.objects.create()
        assert total.cache.get(1).n == 0
        connection.check_constraints()
        assert total.cache.get(1).n == 1
        item.objects.create()
    with changing(total):
        item.objects.filter(pk=-1).delete()
    with changing(total):
        lab.sql("TRUNCATE lab_item")
    plain = lab.model("plain", cached=False)
    lab.function("lab_next", COUNT)
    lab.sql(
        "ALTER TABLE lab_plain ADD serial int DEFAULT lab_next()", undo="ALTER TABLE lab_plain DROP serial"
    )
    with changing(total):
        plain.objects.create()


@pytest.mark.engine("postgresql")
def test_rules(lab, total):
    item = lab.model("item")
    item.objects.create(pk=1)
    lab.sql(f"CREATE RULE keep AS ON DELETE TO lab_item DO INSTEAD {COUNT}")
    with changing(total):
        item.objects.filter(pk=1).delete()
    assert item.cache.get(1).pk == 1


@pytest.mark.engine("postgresql")
def test_a_function_with_a_standard_body(lab, total):
    lab.sql(
        f"CREATE FUNCTION lab_bump() RETURNS void BEGIN ATOMIC {COUNT}; END", undo="DROP FUNCTION lab_bump"
    )
    with changing(total):
        lab.sql("SELECT lab_bump()")


@pytest.mark.engine("mariadb")
def test_a_trigger_that_calls_a_procedure(lab, total):
    item = lab.model("item", cached=False)
    lab.sql(f"CREATE PROCEDURE lab_bump() {COUNT}", undo="DROP PROCEDURE lab_bump")
    lab.trigger("AFTER INSERT", "lab_item", "CALL lab_bump")
    with changing(total):
        item.objects.create()


@pytest.mark.engine("sqlite")
def test_a_constraint_that_replaces_rows(lab):
    lab.sql(
        "CREATE TABLE lab_item (id integer PRIMARY KEY, n int UNIQUE ON CONFLICT REPLACE)",
        undo="DROP TABLE lab_item",
    )
    item = lab.model("item", create=False)
    item.objects.create(pk=1)
    with changing(item):
        item.objects.create(pk=2)


@pytest.mark.engine("sqlite")
def test_a_temporary_trigger_counts_for_its_own_connection(lab, total, elsewhere):
    item = lab.model("item", cached=False)
    lab.sql(f"CREATE TEMP TRIGGER mine AFTER INSERT ON lab_item BEGIN {COUNT}; END", undo="DROP TRIGGER mine")
    assert elsewhere(lambda: total.cache.get(1).n) == 0
    elsewhere(item.objects.create)
    item.objects.create()
    assert elsewhere(lambda: total.cache.get(1).n) == 1
    row_agrees(total, 1, then_hit=False)


def test_names_that_need_quotes(lab):
    odd, item = lab.model("odd", table="Lab Odd-Set"), lab.model("item", cached=False)
    odd.objects.create(pk=1)
    lab.trigger(
        "AFTER INSERT", "lab_item", f"UPDATE {connection.ops.quote_name('Lab Odd-Set')} SET n = n + 1"
    )
    with changing(odd):
        item.objects.create()
