"""Django's tests, which come with its source distribution and not with its wheel."""

import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import django

FOLDER = Path(__file__).resolve().parent.parent / "var" / "conformance"


def django_tests() -> Path:
    """The folder that has runtests.py, for the installed version. It is fetched the first time."""
    tests = FOLDER / f"django-{django.__version__}-tests"
    if not tests.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=FOLDER) as scratch:
            pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--no-binary", "django"]
            if subprocess.run([*pip, "--dest", scratch, f"django=={django.__version__}"]).returncode:
                sys.exit(f"pip could not fetch the source of Django {django.__version__}.")
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                wanted = [each for each in archive if each.name.split("/")[1:2] == ["tests"]]
                # Pythons before 3.11.4 have no filters.
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(scratch, wanted)
            next(Path(scratch).glob("*/tests")).rename(tests)
    return tests
