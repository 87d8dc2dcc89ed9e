"""What is read from the body of a trigger or function."""

import pytest

from autocache_refs.schema.catalogue.bodies import effects_of
from autocache_refs.schema.catalogue.facts import RUN

TABLES = {"stock", "orders", "value"}


@pytest.mark.parametrize(
    ("dialect", "body", "written"),
    [
        ("postgresql", 'UPDATE ONLY shop."Stock" AS s SET n = 1 FROM orders', {"stock"}),
        (
            "postgresql",
            "WITH x AS (DELETE FROM orders RETURNING *) INSERT INTO stock TABLE x",
            {"orders", "stock"},
        ),
        ("postgresql", "UPDATE /* set; */ stock -- set;\n SET n = 1", {"stock"}),
        ("postgresql", "/* a /* nested */ it's */ UPDATE stock SET n = ''", {"stock"}),
        (
            "postgresql",
            "RAISE E'it\\'s'; UPDATE stock SET t = $x$'$x$; DELETE FROM orders",
            {"stock", "orders"},
        ),
        ("postgresql", "RAISE 'cannot update stock'; PERFORM 1 FROM orders FOR UPDATE;", set()),
        ("postgresql", "INSERT INTO value VALUES (1) ON CONFLICT (id) DO UPDATE SET orders = 1", {"value"}),
        ("postgresql", "MERGE INTO stock USING orders ON true WHEN MATCHED THEN DO NOTHING", {"stock"}),
        ("mysql", "UPDATE orders o JOIN `stock` s ON s.id = o.id SET s.n = 1", {"stock", "orders"}),
        ("mysql", "DELETE s FROM (SELECT 1 AS n FROM dual WHERE 1) x JOIN stock s", {"stock"}),
        ("mysql", "SET @a = '\\'; REPLACE stock SET t = ''", {"stock"}),
        ("sqlite", "INSERT OR REPLACE INTO [stock] SELECT replace(t, 'a', 'b') FROM orders", {"stock"}),
        ("sqlite", "UPDATE 'stock' SET n = 1", {"stock"}),
    ],
)
def test_the_tables_that_it_writes(dialect, body, written):
    effects = effects_of(body, dialect)
    assert {name for name, kind in effects.events if kind != RUN} & TABLES == written
    assert not effects.anywhere


@pytest.mark.parametrize(
    "body", ["EXECUTE q", "DO $x$ BEGIN END $x$", "TRUNCATE stock CASCADE", "PERFORM dblink_exec(q)", None]
)
def test_what_may_write_anywhere(body):
    assert effects_of(body, "postgresql").anywhere


@pytest.mark.parametrize(
    ("body", "assigns"),
    [
        ("IF NEW.a = 1 THEN NEW.b = NEW.c; END IF; RETURN NEW", {"b"}),
        ('SELECT 1, 2 INTO NEW.a, NEW."b" FROM t WHERE id = NEW.c', {"a", "b"}),
        ("INSERT INTO log VALUES (NEW.a, to_jsonb(NEW)); RETURN NEW", set()),
        ("NEW := jsonb_populate_record(NEW, '{}')", {"*"}),
        ("DECLARE r ALIAS FOR NEW", {"*"}),
        ("RETURN other", {"*"}),
        ("CALL fill(NEW.a)", {"a"}),
    ],
)
def test_the_columns_that_it_sets(body, assigns):
    assert effects_of(body, "postgresql").assigns == assigns
