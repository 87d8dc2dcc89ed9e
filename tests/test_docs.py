"""The manual's examples run, and what it lists exists."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import autocache_refs
from autocache_refs.schema import options
from autocache_refs.support import conf

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.S)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    """In a new project that has the quick start's models."""
    blocks = BLOCK.findall(page.read_text())
    models = [
        each
        for each in [*blocks, *BLOCK.findall((ROOT / "docs/index.md").read_text())]
        if "# library/models" in each
    ]
    (tmp_path / "library").mkdir()
    (tmp_path / "library" / "models.py").write_text(models[0])
    (tmp_path / "library" / "__init__.py").touch()
    for number, block in enumerate(each for each in blocks if each not in models):
        (tmp_path / f"block_{number:02}.py").write_text(block)
    script = ROOT / "tests" / "support" / "run_examples.py"
    result = subprocess.run([sys.executable, "-P", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.endswith(f"ran {sum(each not in models for each in blocks)}\n")


def test_the_tests_that_the_fault_table_names_exist():
    named = re.findall(r"`(\S+\.py)::(\w+)`", (ROOT / "docs/guarantees.md").read_text())
    assert len(named) > 10
    assert [name for path, name in named if f"def {name}(" not in (ROOT / "tests" / path).read_text()] == []


def test_the_reference_is_complete():
    text = (ROOT / "docs/reference.md").read_text()
    checks = re.findall(r"autocache_refs\.([EW]\d+)", (ROOT / "autocache_refs/checks.py").read_text())
    names = [*autocache_refs.__all__, *conf.VALIDATORS, *options.VALIDATORS, *checks]
    assert [name for name in names if not re.search(f"`{name}[`(]", text)] == []
