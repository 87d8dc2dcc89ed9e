"""What chooses a connection's rows is known, at no cost to an ordinary site."""

from contextlib import contextmanager

import pytest
from django.db import connection, connections, transaction
from django.db.backends.signals import connection_created
from django.utils.functional import SimpleLazyObject

from autocache_refs.support.resets import reset
from autocache_refs.writing.connection_state import plain, state_of
from autocache_refs.writing.state_questions import Questions
from autocache_refs.writing.tracker import tracker_of
from tests.support.databases import only_on
from tests.testapp.models import Person

pytestmark = pytest.mark.databases
postgresql = pytest.mark.engine("postgresql")
TABLE = Person._meta.db_table


@pytest.fixture(autouse=True)
def new_connection(committed):
    connection.close()
    reset()
    yield
    connection.close()
    reset()


@pytest.fixture
def asked(monkeypatch):
    times, ask = [], Questions.ask
    monkeypatch.setattr(Questions, "ask", lambda *args: times.append(1) or ask(*args))
    return times


def state():
    return state_of(connections["default"])


def run(sql, params=None):
    with connection.cursor() as cursor:
        cursor.execute(sql, params)


@contextmanager
def connecting_with(**changes):
    before = dict(connection.settings_dict)
    connection.settings_dict.update(changes)
    connection.close()
    try:
        yield
    finally:
        connection.settings_dict.update(before)
        connection.close()


def test_an_ordinary_site_is_asked_once_and_then_needs_no_connection(asked):
    assert "default" not in plain
    assert state() == ""
    with transaction.atomic():
        Person.objects.filter(pk=0).update(name="temp")
        run("SELECT 1")
    connection.close()
    assert (state(), len(asked), connection.connection) == ("", 1, None)
    assert "default" in plain


@pytest.mark.parametrize(
    "sql",
    [
        "CREATE TEMPORARY TABLE scratch AS SELECT * FROM testapp_person",
        "SELECT abs(-1)",
        *only_on("postgresql", "SET statement_timeout = 5000", "DO $$ BEGIN END $$"),
        *only_on("mariadb", "SET foreign_key_checks = 1", "SELECT @@version", "SELECT 'temp := @home'"),
    ],
)
def test_what_chooses_no_rows_leaves_an_alias_plain(sql):
    state()
    run(sql)
    assert "default" in plain
    assert state() == ""


@pytest.mark.parametrize(
    ("sql", "one", "another"),
    [
        *only_on(
            "postgresql",
            ("SET search_path TO {}, public", "a", '"A"'),
            ("/* why */ set session search_path = '{}'", "a,b", "a','b"),
            ("SET SCHEMA '{}'", "a", "b"),
            ("SELECT 1; SET search_path = {}", "a", "b"),
            ("SELECT pg_catalog.SET_CONFIG('search_path', lower('{}'), false)", "A", "B"),
            ("SELECT set_config('app.tenant', '{}', false) FROM pg_am", "1", "2"),
            ("SET app.tenant = {}", "1", "2"),
            ("DO $$ BEGIN SET app.other = {}; END $$", "1", "2"),
            ("SET ROLE {}", "pg_monitor", "pg_signal_backend"),
            ("SET SESSION AUTHORIZATION {0}; SET ROLE {0}", "pg_monitor", "pg_signal_backend"),
            ("SET TIME ZONE '{}'", "Asia/Tokyo", "Europe/Rome"),
        ),
        *only_on(
            "mariadb",
            ("USE {}", "mysql", "`information_schema`"),
            ("SET @tenant = {}", "1", "2"),
            ("SELECT @Other := {}", "1", "2"),
            ("SELECT {} INTO @third", "1", "2"),
            ("SET @@session.time_zone = '{}'", "+01:00", "+02:00"),
        ),
        *only_on("sqlite", ("ATTACH '{{folder}}/{}' AS tenant", "a", "b")),
    ],
)
def test_each_state_has_its_own_text(sql, one, another, tmp_path):
    texts = []
    for value in (one, another, one):
        connection.close()
        assert state() == ""
        run(sql.format(value).replace("{folder}", str(tmp_path)))
        assert "default" not in plain
        texts.append(state())
    assert all(texts)
    assert texts[0] == texts[2] != texts[1]


def test_a_temporary_table_that_hides_a_models_is_never_shared():
    state()
    run(f"CREATE TEMPORARY TABLE {TABLE} (id integer)")
    assert "default" not in plain
    assert state() is None
    run(f"DROP TABLE {TABLE}")
    assert state() == ""


def test_a_reset_does_not_forget_another_threads_state(elsewhere):
    elsewhere(lambda: run(f"CREATE TEMPORARY TABLE {TABLE} (id integer)"))
    reset()
    assert state() == ""
    assert "default" not in plain


@postgresql
def test_the_text_is_the_same_however_the_state_came_about(asked):
    state()
    run("SET search_path = Acme, 'public'")
    run("SELECT set_config(%s, %s, false)", ["app.tenant", "7"])
    read_off = state()
    assert len(asked) == 1
    with connecting_with(OPTIONS={"options": "-c search_path=ACME,public -c app.tenant=7"}):
        assert state() == read_off != ""


@postgresql
@pytest.mark.parametrize("undo", ["RESET search_path", "RESET ALL", "SET search_path TO DEFAULT"])
def test_a_setting_that_is_reset(undo):
    run("SET search_path = a")
    assert state()
    run(undo)
    assert "search_path" not in state()


@postgresql
def test_a_transaction_takes_its_settings_with_it():
    with transaction.atomic():
        run("SET LOCAL search_path = a")
        outer = state()
        with transaction.atomic():
            run("SET search_path = b")
            assert state() not in ("", outer)
            transaction.set_rollback(True)
        assert state() == outer != ""
    with transaction.atomic():
        assert state() == ""
        run("SET search_path = a")
        assert state() == outer
        transaction.set_rollback(True)
    assert state() == ""


@postgresql
def test_a_function_that_sets_the_schema():
    body = "SELECT set_config('search_path', $1, false)"
    run(f"CREATE FUNCTION enter(text) RETURNS text AS $${body}$$ LANGUAGE sql")
    try:
        assert state() == ""
        run("SELECT enter(%s)", ["acme"])
        assert "default" not in plain
        assert "acme" in state()
    finally:
        run("DROP FUNCTION public.enter")


@postgresql
def test_the_environment_and_an_assumed_role(monkeypatch):
    with connecting_with(OPTIONS={"assume_role": "pg_monitor"}):
        assert "pg_monitor" in state()
    monkeypatch.setenv("PGOPTIONS", "-c app.region=north")
    with connecting_with(OPTIONS={}):
        assert "north" in state()


@postgresql
def test_defaults_that_are_altered():
    name = connection.settings_dict["NAME"]
    assert state() == ""
    run(f"ALTER DATABASE {name} SET app.shop = 'corner'")
    try:
        assert state() == ""
        connection.close()
        assert "default" not in plain
        assert "corner" in state()
    finally:
        run(f"ALTER DATABASE {name} RESET ALL")


@postgresql
def test_the_user_counts_once_there_is_a_policy():
    assert state() == ""
    run(f"CREATE POLICY own ON {TABLE} USING (name = current_user)")
    try:
        assert "default" not in plain
        assert connection.settings_dict["USER"] in state()
    finally:
        run(f"DROP POLICY own ON {TABLE}")


@postgresql
def test_defaults_that_are_altered_from_outside_are_noticed_by_an_older_connection():
    name = connection.settings_dict["NAME"]
    assert state() == ""
    with connection.Database.connect(**connection.get_connection_params(), autocommit=True) as outside:
        outside.execute(f"ALTER DATABASE {name} SET search_path = moved")
        try:
            tracker_of(connections["default"]).state.check_again()
            assert "default" not in plain
            connection.close()
            assert "moved" in state()
        finally:
            outside.execute(f"ALTER DATABASE {name} RESET ALL")


def test_looking_at_a_wrapper_evaluates_nothing():
    evaluated = []
    user = SimpleLazyObject(lambda: evaluated.append(1))
    with connection.execute_wrapper(lambda execute, *args: user and execute(*args)):
        assert not evaluated


@postgresql
def test_a_pooled_connection_comes_back_with_its_state():
    with connecting_with(OPTIONS={"pool": {"min_size": 1, "max_size": 1}}):
        pooled = connections.create_connection("default")
        try:
            assert state_of(pooled) == ""
            pooled.cursor().execute("SET search_path = acme")
            pooled.close()
            assert "acme" in state_of(pooled)
        finally:
            pooled.close()
            pooled.close_pool()


@postgresql
def test_a_receiver_that_chooses_the_schema():
    chosen = []

    def choose(connection, **kwargs):
        if chosen:
            connection.connection.execute(f"SET search_path = {chosen[0]}")

    assert state() == ""
    connection_created.connect(choose)
    try:
        assert "default" not in plain
        connection.close()
        chosen.append("acme")
        assert "acme" in state()
    finally:
        connection_created.disconnect(choose)


@postgresql
def test_an_execute_wrapper_that_chooses_the_schema(caplog):
    def choose(execute, sql, params, many, context):
        context["cursor"].cursor.execute("SET search_path = acme")
        return execute(sql, params, many, context)

    assert state() == ""
    with connection.execute_wrapper(lambda execute, *args: execute(*args)):
        assert "default" in plain
    with connection.execute_wrapper(choose):
        assert "default" not in plain
        assert state() is None
        run("SELECT 1")
    assert "acme" in state()
    assert "choose" in caplog.text


@postgresql
@pytest.mark.parametrize("limited", [False, True])
def test_django_tenants_is_followed_without_a_query(settings, asked, limited):
    from django_tenants.postgresql_backend.base import DatabaseWrapper

    settings.TENANT_LIMIT_SET_CALLS = limited
    tenants = DatabaseWrapper(dict(connection.settings_dict), "default")
    tracker_of(tenants)
    texts = {}
    for schema in ("acme", "public", "globex", "acme"):
        tenants.set_schema(schema)
        text = state_of(tenants)
        assert texts.setdefault(schema, text) == text
        with tenants.cursor() as cursor:
            cursor.execute("SHOW search_path")
            assert cursor.fetchone()[0].startswith(schema)
        assert state_of(tenants) == text
        tenants.close()
    assert (len(set(texts.values())), len(asked)) == (3, 1)
    assert "default" not in plain
