"""Row-level security: whatever a policy reads decides which rows are seen."""

import pytest
from django.db import connection

from autocache_refs.schema.catalogue import why_uncacheable
from tests.catalogue.helpers import changing, outside_django, sparing
from tests.support.oracle import row_agrees

pytestmark = [pytest.mark.databases, pytest.mark.engine("postgresql")]

SECURE = "ALTER TABLE lab_paper ENABLE ROW LEVEL SECURITY"


@pytest.fixture
def paper(lab):
    model = lab.model("paper")
    model.objects.create(pk=1)
    return model


def as_reader(lab):
    lab.sql("GRANT ALL ON ALL TABLES IN SCHEMA public TO pg_read_all_data")
    lab.undo.append("REVOKE ALL ON ALL TABLES IN SCHEMA public FROM pg_read_all_data")
    lab.sql("SET ROLE pg_read_all_data", undo="RESET ROLE")


def function(name, body):
    return (
        f"CREATE FUNCTION {name}() RETURNS int LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN {body}; END $$"
    )


def guard(lab, body):
    """The policy reaches `body` through two functions."""
    outside_django([function("lab_inner", body), function("lab_outer", "RETURN lab_inner()")])
    lab.undo.append("DROP FUNCTION lab_inner, lab_outer CASCADE")
    lab.sql(SECURE, "CREATE POLICY own ON lab_paper USING (n = lab_outer())")


def test_a_table_that_a_policy_reads_through_functions(lab, paper):
    member, other = lab.model("member", cached=False), lab.model("other")
    member.objects.create()
    guard(lab, "RETURN (SELECT max(n) FROM lab_member)")
    as_reader(lab)
    with sparing(paper):
        other.objects.create()
    with changing(paper):
        member.objects.update(n=1)


def test_a_policy_that_reads_its_own_table(lab, paper):
    guard(lab, "RETURN (SELECT min(n) FROM lab_paper)")
    as_reader(lab)
    with changing(paper):
        lab.sql("RESET ROLE")
        paper.objects.create(pk=2, n=-1)
        lab.sql("SET ROLE pg_read_all_data")


def test_a_setting_that_only_functions_name(lab, paper):
    guard(lab, "RETURN current_setting('lab.hidden')")
    outside_django(
        [
            "CREATE FUNCTION lab_enter(text) RETURNS text LANGUAGE sql "
            "AS $$ SELECT set_config('lab.hidden', $1, false) $$"
        ]
    )
    lab.undo += ["DROP FUNCTION lab_enter", "RESET lab.hidden"]
    as_reader(lab)
    for value in "0101":
        lab.sql(f"SELECT lab_enter('{value}')")
        assert paper.objects.exists() == (value == "0")
        row_agrees(paper, 1)


@pytest.mark.parametrize(
    ("condition", "cached"),
    [
        ("to_timestamp(n) < now()", False),
        ("to_timestamp(n) < CURRENT_TIMESTAMP", False),
        ("n::text IN (CURRENT_USER, current_setting('app.n', true))", True),
    ],
)
def test_a_policy_that_reads_the_clock(lab, paper, condition, cached):
    lab.sql(f"CREATE POLICY own ON lab_paper USING ({condition})")
    assert why_uncacheable(connection, "lab_paper") is None
    lab.sql(SECURE)
    assert (why_uncacheable(connection, "lab_paper") is None) == cached


@pytest.mark.parametrize("body", ["RETURN extract(day FROM current_date)", "EXECUTE 'SELECT 1'; RETURN 0"])
def test_a_function_whose_result_cannot_be_followed(lab, paper, body):
    guard(lab, body)
    assert "a policy on lab_paper" in why_uncacheable(connection, "lab_paper")


def test_security_that_is_enabled_from_outside(lab, paper, clock):
    lab.sql("CREATE POLICY own ON lab_paper USING (n = 1)")
    as_reader(lab)
    with changing(paper):
        outside_django([SECURE])
        clock.advance(60)


def test_a_membership_that_is_revoked_from_outside(lab, paper, clock):
    staff = f"{connection.settings_dict['NAME']}_staff"
    lab.sql(f"CREATE ROLE {staff}", f"CREATE ROLE {staff}_member IN ROLE {staff}, pg_read_all_data")
    lab.undo.append(f"DROP ROLE {staff}, {staff}_member")
    lab.sql(
        SECURE, f"CREATE POLICY own ON lab_paper TO {staff} USING (true)", undo="DROP POLICY own ON lab_paper"
    )
    lab.sql(f"SET ROLE {staff}_member", undo="RESET ROLE")
    with changing(paper):
        outside_django([f"REVOKE {staff} FROM {staff}_member"])
        clock.advance(60)
