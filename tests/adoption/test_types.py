"""What type checkers make of a site's code."""

import json
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.servers import missing, require

SITE = """
from django.db import models
from autocache_refs import CacheController, RelatedCacheController, register

class Person(models.Model):
    cache = RelatedCacheController()

class Employee(Person):
    pass

class Book(models.Model):
    cache = CacheController(timeout=60, mode="mirror")

async def use(person: Person) -> None:
    reveal_type(Person.cache.get(1))
    reveal_type(Employee.cache.get(email="a@example.org"))
    reveal_type(Book.cache.get_many([1]))
    reveal_type(await Book.cache.aget(1))
    reveal_type(Person.cache.prefetch([person], "books"))
    reveal_type(register(Book, name="other").get(1))
    await Person.cache.arelated(person, "books")
    print(person.cache.books)
"""
EXPECTED = ["Person", "Employee", "dict[Any, Book]", "Book", "list[Person]", "Book"]


@pytest.fixture
def site(tmp_path):
    (tmp_path / "shop.py").write_text(SITE)
    (tmp_path / "autocache_refs").symlink_to(Path(__file__).parents[2] / "autocache_refs")
    return tmp_path


def run(site, *command):
    result = subprocess.run(
        [sys.executable, "-m", *command, "shop.py"], cwd=site, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_mypy(site):
    output = run(site, "mypy", "--strict", "--follow-imports=silent")
    assert [re.sub(r"\w+\.", "", each) for each in re.findall(r'Revealed type is "(.*)"', output)] == EXPECTED


def test_pyright(site):
    if not find_spec("pyright"):
        missing("pyright is not installed")
    require("node")
    notes = json.loads(run(site, "pyright", "--outputjson", "--pythonpath", sys.executable))[
        "generalDiagnostics"
    ]
    assert [re.search(r' is "(.*)"$', note["message"])[1] for note in notes] == EXPECTED
