import gc
import io
from itertools import pairwise

import pytest
from django.core.management import CommandError, call_command
from django.db import connection
from hypothesis import given, settings
from hypothesis import strategies as st

from autocache_refs.models import Category, Reference
from autocache_refs.references import FileSystemBackend, RedisBackend
from autocache_refs.references.database.ordering import GAP, arrange
from tests.references.support import BIRDS, FAULTS, OLD_BIRDS, events, run, same, write
from tests.support.queries import queries

pytestmark = pytest.mark.databases


@pytest.fixture
def load(tmp_path):
    return lambda records, *args: run(
        "refresh_categories", "--source", write(tmp_path / "birds.json", records), *args
    )


def many(count, **fields):
    return {f"r{number}": {"n": number, **fields} for number in range(count)}


def writes(seen):
    return [sql for sql in seen if not sql.startswith("SELECT")]


def test_counts_pruning_and_audit(birds, each_store, load):
    birds.warm_cache()
    new = {"auk": {}, "wren": {**BIRDS["wren"], "mass": 1}}
    assert "birds: 1 added, 1 changed, 0 removed, 2 kept" in load(new)
    assert list(birds.fetch_category("birds")) == ["auk", *BIRDS]
    assert (birds.get_legacy_json("birds"), events()) == (OLD_BIRDS, [])
    assert "0 added, 0 changed, 2 removed" in load(new, "--prune", "--user", "nightly")
    assert same(birds.fetch_category("birds"), new)
    assert list(birds.get_legacy_json("birds")) == ["wren", "v1/only"]
    assert sorted(event[1] for event in events()) == ["legacy", "v2", "v2"]
    assert {(event[0], event[4]) for event in events()} == {("delete", "nightly")}
    assert Reference.objects.count() == 3


def test_a_dry_run_and_an_unchanged_source_write_nothing(birds, load, tmp_path):
    with queries() as seen:
        assert "0 added, 0 changed, 0 removed" in load(BIRDS)
        assert "1 added, 0 changed, 3 removed" in load({"auk": {}}, "--prune", "--dry-run", "--user", "u")
        assert "fish: 3 added" in load(BIRDS, "fish", "--dry-run")
    assert writes(seen) == []


def test_only_what_changed_is_written(rows, load):
    records = many(50)
    load(records)
    before = set(Reference.objects.values_list("pk", "name", "position"))
    moved = {"first": {}, "r30": records["r30"], **records}
    assert "1 added, 0 changed, 0 removed, reordered" in load(moved)
    assert same(rows.fetch_category("birds"), moved)
    assert {row[1] for row in set(Reference.objects.values_list("pk", "name", "position")) - before} == {
        "first",
        "r30",
    }


@settings(deadline=None, database=None)
@given(st.lists(st.none() | st.integers(-3, 3) | st.integers(-9 * GAP, 9 * GAP)))
def test_positions_always_rise(current):
    positions = arrange(current, 9 * GAP)
    assert len(positions) == len(current)
    assert all(first < second for first, second in pairwise(positions))


def test_queries_are_batched(rows, load):
    for records in (many(2000), many(2000, changed=True), {}):
        with queries() as seen:
            load(records, "--prune", "--allow-mass-prune", "--user", "u")
        assert len(seen) < 80
        assert same(rows.fetch_category("birds"), records)
    assert len(events()) == 6000


def test_large_records_fit_a_statement(rows, load):
    records = many(6, text="🦉" * 900_000)
    load(records, "--user", "u")
    assert (rows.fetch_category("birds") == records, len(events())) == (True, 6)


def test_readers_see_the_old_set_or_the_new_one(birds, each_store, load, elsewhere):
    seen = []

    def read_between(execute, sql, *rest):
        result = execute(sql, *rest)
        if sql.startswith(("INSERT", "DELETE")):
            seen.append(elsewhere(lambda: birds.fetch_category("birds")))
        return result

    with connection.execute_wrapper(read_between):
        load(many(1000), "--prune")
    assert len(seen) > 2 and all(each == BIRDS for each in seen)
    assert elsewhere(lambda: birds.fetch_category("birds")) == many(1000)


def test_a_failed_category_keeps_its_rows_and_the_others_load(birds, tmp_path):
    def fail_deletes(execute, sql, *rest):
        return execute(
            "DELETE FROM no_such_table WHERE " + sql.partition("WHERE")[2] if "DELETE" in sql else sql, *rest
        )

    write(tmp_path / "birds.json", {"auk": {}})
    write(tmp_path / "cats.json", '{\n"a": NaN}')
    write(tmp_path / "fish.csv", "name\ncod\n")
    errors = io.StringIO()
    with connection.execute_wrapper(fail_deletes), pytest.raises(CommandError, match="2 of 3 failed"):
        call_command("refresh_categories", source=tmp_path, prune=True, stdout=io.StringIO(), stderr=errors)
    assert birds.fetch_all_categories() == {"birds": BIRDS, "fish": {"cod": {"name": "cod"}}}
    assert "cats.json, line 2" in errors.getvalue()


def test_sources_that_cannot_be_used(rows, tmp_path):
    write(tmp_path / "two/a.json", {})
    write(tmp_path / "two/a.csv", "name\n")
    for args, cause in [
        ((), "no source"),
        (("--source", tmp_path / "absent"), "no such file"),
        (("--source", tmp_path), "has no categories"),
        (("--source", tmp_path, "--encoding", "klingon"), "text encoding"),
        (("--source", "http://"), "URL"),
        (("--source", tmp_path / "two"), "1 of 1 failed"),
        (("--source", tmp_path / "two/a.json", "../a"), "1 of 1 failed"),
    ]:
        with pytest.raises(CommandError, match=cause):
            run("refresh_categories", *args)
    assert rows.list_categories() == []


def test_a_configured_file_is_not_loaded_into_another_category(rows, tmp_path, configure):
    configure(REFERENCES={"SOURCE": write(tmp_path / "birds.json", BIRDS)})
    with pytest.raises(CommandError, match="'fish'"):
        run("refresh_categories", "fish")
    run("refresh_categories")
    assert rows.fetch_all_categories() == {"birds": BIRDS}


def test_urls_and_their_headers(birds, site, configure):
    site.publish("birds", {"auk": {}})
    site.pages["/files/fish.csv"] = b"name\ncod\n"
    configure(REFERENCES={"SOURCE": site.url, "SOURCE_HEADERS": {"Authorization": "token"}})
    site.script = [FAULTS["html"][0]]
    with pytest.raises(CommandError, match="1 of 1 failed"):
        run("refresh_categories", "birds", "--prune")
    assert birds.fetch_category("birds") == BIRDS
    run("refresh_categories", "--prune", "--force")
    assert (site.requests[-1][1]["Authorization"], site.requests[-1][1]["Cache-Control"]) == (
        "token",
        "no-cache",
    )
    run("refresh_categories", "--source", f"{site.url}/files/fish.csv")
    assert "Authorization" not in site.requests[-1][1]
    assert birds.fetch_all_categories() == {"birds": {"auk": {}}, "fish": {"cod": {"name": "cod"}}}
    assert birds.get_legacy_json("birds") is None


def test_force_invalidates_when_nothing_differs(birds, load):
    birds.warm_cache()
    load(BIRDS)
    assert not birds.needs_refresh("birds")
    load(BIRDS, "--force")
    assert birds.needs_refresh("birds")


def test_a_refresh_reaches_a_wrapped_backend(birds, load):
    wrapped = RedisBackend(birds)
    wrapped.warm_cache()
    load({"auk": {}})
    assert "auk" in wrapped.fetch_category("birds")


def test_an_export_loads_back_equal(birds, tmp_path):
    def everything(backend):
        return {
            name: [backend.fetch_category(name), backend.get_legacy_json(name)]
            for name in backend.list_categories()
        }

    for category in ("image_generation", "text_generation", "v1.2 notes", "models"):
        birds.update_model(category, "a ", {"n": 1.0})
        birds.update_model_legacy(category, "b", {})
    Category.objects.create(name="empty")
    run("export_categories", "--output", tmp_path)
    birds.delete_model_legacy("models", "b")
    run("export_categories", "models", "--output", tmp_path)
    before = everything(birds)
    Category.objects.all().delete()
    run("refresh_categories", "--source", tmp_path)
    assert same(everything(birds), before) and same(everything(FileSystemBackend(tmp_path)), before)
    with pytest.raises(CommandError, match="no category 'fish'"):
        run("export_categories", "fish", "--output", tmp_path)
    with pytest.raises(CommandError, match="Could not export"):
        run("export_categories", "--output", tmp_path / "birds.json")


@pytest.mark.parametrize("user", ["", " ", "a\0"])
def test_a_user_who_could_not_be_audited_is_refused(rows, tmp_path, user):
    with pytest.raises(CommandError, match="--user"):
        run("refresh_categories", "--source", write(tmp_path / "birds.json", BIRDS), "--user", user)
    assert rows.fetch_category("birds") is None


def test_an_overlong_cell_names_the_limit_and_the_collector_is_restored(rows, tmp_path):
    usual, errors = gc.get_threshold(), io.StringIO()
    source = write(tmp_path / "birds.csv", f"name,song\nwren,{'a' * 200_000}")
    with pytest.raises(CommandError):
        call_command("refresh_categories", source=source, verbosity=0, stderr=errors)
    assert "birds.csv, line 2: a cell passes the limit of 131,072" in errors.getvalue()
    assert gc.get_threshold() == usual
