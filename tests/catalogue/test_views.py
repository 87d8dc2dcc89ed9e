"""A view, a partition or a parent table depends on the tables that hold its rows."""

import pytest
from django.db import connection, models, transaction

from autocache_refs.schema.catalogue import derived_from, why_uncacheable
from tests.catalogue.helpers import changing, sparing
from tests.support.databases import ENGINE, only_on
from tests.support.oracle import row_agrees

pytestmark = pytest.mark.databases


def test_views_follow_their_tables_at_any_depth(lab):
    base, extra, other = lab.model("base", cached=False), lab.model("extra", cached=False), lab.model("other")
    lab.view("middle", "SELECT id, n + (SELECT count(*) FROM lab_extra) AS n FROM lab_base", cached=False)
    top = lab.view("top", "SELECT m.id, m.n * 2 AS n FROM lab_middle m JOIN lab_base b ON b.id = m.id")
    other.objects.create(pk=1)
    with sparing(other):
        for write in (
            lambda: base.objects.create(pk=1),
            lambda: base(pk=1, n=5).save(),
            extra.objects.create,
            lambda: lab.sql("UPDATE lab_base SET n = 7"),
            lambda: base.objects.all().delete(),
        ):
            with changing(top):
                write()
    base.objects.create(pk=1)
    with sparing(top):
        other.objects.update(n=1)
        lab.sql("UPDATE lab_other SET n = 2 WHERE id = 1")
    assert [table.name for table in derived_from(connection, "lab_extra")] == ["lab_top"]
    assert why_uncacheable(connection, "lab_top") is None


def test_a_transaction_sees_its_own_write_through_a_view_and_shares_none_of_it(lab, elsewhere):
    base = lab.model("base", cached=False)
    view = lab.view("view", "SELECT id, n FROM lab_base")
    base.objects.create(pk=1)
    with transaction.atomic():
        with changing(view):
            base.objects.update(n=1)
        assert elsewhere(lambda: view.cache.get(1).n) == 0
    assert elsewhere(lambda: view.cache.get(1).n) == 1


def test_a_write_through_a_view_reaches_its_table_and_the_other_views(lab):
    base = lab.model("base")
    view, sibling = (lab.view(name, "SELECT id, n FROM lab_base") for name in ("view", "sibling"))
    if ENGINE == "sqlite":
        lab.trigger("INSTEAD OF UPDATE", "lab_view", "UPDATE lab_base SET n = NEW.n WHERE id = OLD.id")
    base.objects.create(pk=1)
    with changing(base), changing(view), changing(sibling):
        view.objects.filter(pk=1).update(n=3)


@pytest.mark.engine("postgresql", "sqlite")
def test_an_instead_of_trigger_may_write_anything(lab):
    base, log = lab.model("base"), lab.model("log")
    view = lab.view("view", "SELECT id, n FROM lab_base")
    lab.trigger("INSTEAD OF DELETE", "lab_view", "INSERT INTO lab_log (id, n) VALUES (OLD.id, 1)", "OLD")
    base.objects.create(pk=1)
    with changing(log):
        view.objects.filter(pk=1).delete()
    assert view.cache.get(1).pk == 1


def test_replacing_a_view_invalidates_those_above_it(lab):
    lab.model("base", cached=False).objects.create(pk=1)
    source = lab.model("source", cached=False)
    source.objects.create(pk=1, n=5)
    lab.view("middle", "SELECT id, n FROM lab_base", cached=False)
    top = lab.view("top", "SELECT id, n FROM lab_middle")
    with changing(top):
        if ENGINE == "sqlite":
            lab.sql("DROP VIEW lab_middle", "CREATE VIEW lab_middle AS SELECT id, n FROM lab_source")
        else:
            lab.sql("CREATE OR REPLACE VIEW lab_middle AS SELECT id, n FROM lab_source")
    with changing(top):
        source.objects.update(n=6)


def test_a_view_whose_rows_change_without_a_write_says_why(lab):
    lab.model("base", cached=False)
    calls = ["CURRENT_TIMESTAMP", "CURRENT_DATE"]
    calls += only_on("postgresql", "now()", "random()", "current_user", "current_setting('TimeZone')")
    calls += only_on("postgresql", "(SELECT count(*) FROM pg_stat_activity)", "'now'::text::date")
    calls += only_on("postgresql", "(SELECT count(*) FROM information_schema.tables)")
    calls += only_on("mariadb", "now()", "rand()", "current_user", "unix_timestamp()", "connection_id()")
    calls += only_on("mariadb", "(SELECT count(*) FROM information_schema.processlist)")
    calls += only_on("sqlite", "random()", "date('now')", "unixepoch()", "strftime('%s')")
    if ENGINE != "sqlite":
        lab.function("lab_count", "IF 1 = 0 THEN RETURN 2; END IF")
        calls.append("lab_count()")
    with transaction.atomic():
        for number, call in enumerate(calls):
            lab.sql(
                f"CREATE VIEW lab_v{number} AS SELECT id, {call} AS x FROM lab_base",
                undo=f"DROP VIEW lab_v{number}",
            )
        lab.view("top", "SELECT id, 1 AS n FROM lab_v0")
    for number, call in enumerate(calls):
        assert f"lab_v{number}" in (why_uncacheable(connection, f"lab_v{number}") or ""), call
    assert "lab_top reads lab_v0" in why_uncacheable(connection, "lab_top")
    assert why_uncacheable(connection, "lab_base") is None


def test_an_ordinary_report_may_be_stored(lab):
    lab.model("base", cached=False)
    text = "concat('now()', n)" if ENGINE != "sqlite" else "'now()' || n"
    if ENGINE != "sqlite":
        lab.sql("ALTER TABLE lab_base ADD day date")
        lab.view("years", "SELECT b.id, extract(YEAR FROM b.day) AS n FROM lab_base b", cached=False)
        assert why_uncacheable(connection, "lab_years") is None
    lab.view(
        "report",
        f"WITH t (id, n) AS (SELECT id, n FROM lab_base) SELECT id, coalesce(sum(n), 0) AS n, "
        f"max(upper({text})) AS x, rank() OVER (ORDER BY id) AS r, CASE WHEN id IN (1, 2) THEN 1 END AS c "
        "FROM t WHERE EXISTS (SELECT 1 FROM lab_base) AND (id > 0 OR (n < 0)) GROUP BY id",
    )
    assert why_uncacheable(connection, "lab_report") is None
    assert [table.name for table in derived_from(connection, "lab_base")] == ["lab_report"]


@pytest.mark.engine("postgresql")
def test_a_materialized_view_changes_when_it_is_refreshed(lab):
    base = lab.model("base", cached=False)
    base.objects.create(pk=1)
    lab.sql(
        "CREATE MATERIALIZED VIEW lab_kept AS SELECT id, n, now() FROM lab_base",
        undo="DROP MATERIALIZED VIEW lab_kept",
    )
    kept, top = lab.model("kept", create=False), lab.view("top", "SELECT id, n FROM lab_kept")
    with sparing(kept), sparing(top):
        base.objects.update(n=1)
    with changing(kept), changing(top):
        lab.sql("REFRESH MATERIALIZED VIEW lab_kept")
    lab.trigger("AFTER UPDATE", "lab_base", "REFRESH MATERIALIZED VIEW lab_kept")
    with changing(kept), changing(top):
        base.objects.update(n=2)


@pytest.mark.engine("postgresql")
def test_a_foreign_table_is_not_stored(lab):
    lab.sql(
        "CREATE FOREIGN DATA WRAPPER lab_nothing",
        "CREATE SERVER lab_nowhere FOREIGN DATA WRAPPER lab_nothing",
        "CREATE FOREIGN TABLE lab_far (id int, n int) SERVER lab_nowhere",
        undo="DROP FOREIGN DATA WRAPPER lab_nothing CASCADE",
    )
    lab.view("near", "SELECT id, n FROM lab_far")
    assert "lab_far is a foreign table" in why_uncacheable(connection, "lab_near")


@pytest.mark.engine("postgresql")
@pytest.mark.parametrize(
    ("parent_is", "child_is"),
    [
        ("PARTITION BY RANGE (id)", "PARTITION OF lab_parent FOR VALUES FROM ({}) TO ({})"),
        ("", "(CHECK (id BETWEEN {} AND {})) INHERITS (lab_parent)"),
    ],
)
def test_parents_and_children_follow_each_other(lab, parent_is, child_is):
    lab.sql(
        f"CREATE TABLE lab_parent (id bigint, n int) {parent_is}",
        f"CREATE TABLE lab_low {child_is.format(0, 10)}",
        f"CREATE TABLE lab_high {child_is.format(10, 20)}",
        undo="DROP TABLE lab_parent CASCADE",
    )
    parent, low, high = (lab.model(name, create=False) for name in ("parent", "low", "high"))
    high.objects.create(pk=11)
    with changing(parent), sparing(high, 11):
        low.objects.create(pk=1)
    with changing(low), changing(parent), sparing(parent, 11):
        parent.objects.filter(pk=1).update(n=1)
    lab.trigger("AFTER UPDATE", "lab_low", "UPDATE lab_high SET n = n + 1")
    with changing(parent, 11):
        parent.objects.filter(pk=1).update(n=2)
    with changing(parent):
        lab.sql("TRUNCATE lab_low")


@pytest.mark.engine("postgresql")
def test_a_name_that_is_a_table_in_one_schema_and_a_view_in_another(lab):
    item, base = lab.model("item"), lab.model("base", cached=False)
    lab.sql(
        "CREATE SCHEMA lab_tenant",
        "CREATE VIEW lab_tenant.lab_item AS SELECT id, n FROM lab_base",
        undo="DROP SCHEMA lab_tenant CASCADE",
    )
    view = lab.model("tenants", create=False, table='"lab_tenant"."lab_item"')
    with changing(view):
        base.objects.create(pk=1)
    row_agrees(item, 1)


def test_a_view_that_changes_by_itself_is_read_from_the_database_every_time(lab):
    lab.model("base", cached=False).objects.create(pk=1)
    random = "rand()" if ENGINE == "mariadb" else "random()"
    view = lab.view("view", f"SELECT id, n, {random} AS x FROM lab_base", x=models.FloatField())
    assert len({view.cache.get(1).x for _ in range(3)}) == 3
