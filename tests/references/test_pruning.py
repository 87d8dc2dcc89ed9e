"""A prune does not believe a source that lacks nearly everything."""

import pytest
from django.core.management import CommandError

from autocache_refs.references.database import rows as writes
from tests.references.support import events, run, write

FLAG = "--allow-mass-prune"


def some(count, prefix="r"):
    return {f"{prefix}{number}": {"name": f"{prefix}{number}"} for number in range(count)}


@pytest.fixture
def load(rows, tmp_path):
    def load(records, *args, legacy=None):
        write(tmp_path / "birds.json", records)
        if legacy is not None:
            write(tmp_path / "legacy/birds.json", legacy)
        return run("refresh_categories", "--source", tmp_path, *args)

    return load


@pytest.mark.parametrize(("stored", "left"), [(0, 0), (19, 1), (20, 2), (100, 10)])
def test_an_ordinary_prune(rows, load, stored, left):
    load(some(stored))
    load(some(left), "--prune")
    assert rows.fetch_category("birds") == some(left)


@pytest.mark.parametrize(
    ("stored", "source"), [(1, {}), (20, some(1)), (100, some(9)), (20, some(30, "other"))]
)
def test_a_mass_prune_needs_the_flag(rows, load, tmp_path, stored, source):
    load(some(stored))
    write(tmp_path / "fish.json", some(1))
    for more in (["--dry-run"], ["--force", "--user", "u"]):
        with pytest.raises(CommandError, match=f"1 of 2 failed.*{FLAG}"):
            load(source, "--prune", *more)
    assert rows.fetch_all_categories() == {"birds": some(stored), "fish": some(1)}
    assert [event[2] for event in events()] == ["fish"]
    load(source, "--prune", FLAG)
    assert rows.fetch_category("birds") == source


@pytest.mark.parametrize(("stored", "left"), [(3, 0), (20, 1)])
def test_legacy_forms_are_guarded_too(rows, load, stored, left):
    load(some(2), legacy=some(stored))
    with pytest.raises(CommandError, match=FLAG):
        load(some(3), "--prune", legacy=some(left))
    assert (rows.fetch_category("birds"), rows.get_legacy_json("birds")) == (some(2), some(stored))
    load(some(3), "--prune", FLAG)
    assert (rows.get_legacy_json("birds") or {}) == some(left)


@pytest.mark.parametrize(
    ("name", "content"),
    [("birds.csv", "name,n\n"), ("birds.jsonl", ""), ("birds.yaml", "[]"), ("birds.json", "[]")],
)
@pytest.mark.parametrize("format", ["v2", "horde-legacy"])
def test_every_kind_of_empty_file(rows, load, site, tmp_path, name, content, format):
    load(some(2))
    site.pages[f"/{name}"] = content.encode()
    for source in (write(tmp_path / "new" / name, content), f"{site.url}/{name}"):
        with pytest.raises(CommandError, match=FLAG):
            run("refresh_categories", "--source", source, "--prune", "--format", format)
    assert rows.fetch_category("birds") == some(2)


@pytest.mark.parametrize("published", [{}, some(2)], ids=["no records", "no legacy forms"])
def test_a_primary_that_has_lost_its_data(rows, load, site, published):
    load(some(2), legacy=some(20))
    site.publish("birds", published)
    with pytest.raises(CommandError, match=FLAG):
        run("refresh_categories", "--source", site.url, "--prune")
    assert (rows.fetch_category("birds"), rows.get_legacy_json("birds")) == (some(2), some(20))


def test_the_guard_looks_at_the_rows_that_it_has_locked(rows, load, monkeypatch):
    load(some(19))
    writing = writes.writing

    def overtaken(name):
        monkeypatch.undo()
        rows.update_model("birds", "r19", {"name": "r19"})
        return writing(name)

    monkeypatch.setattr(writes, "writing", overtaken)
    with pytest.raises(CommandError, match=FLAG):
        load(some(1), "--prune")
    assert rows.fetch_category("birds") == some(20)
