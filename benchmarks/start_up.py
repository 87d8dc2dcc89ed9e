"""What automatic models add to a process's start, up to the answer to its first query."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.contest import ROOT
from benchmarks.report import table

MODELS = 500
SETUPS = {"without the app": "none", "with the app": "installed", f"with all {MODELS} automatic": "automatic"}

MODEL = """
class Model{number}(models.Model):
    name = models.CharField(max_length=100)
    slug = models.SlugField(unique=True)
    changed = models.DateTimeField()
    parent = models.ForeignKey("Model{parent}", models.CASCADE, related_name="children{number}")
"""
MANY = '    peers = models.ManyToManyField("Model{parent}", related_name="peers{number}")\n'

# Part of the work is put off until the first read, so that is timed too.
PROCESS = """
import sys, time
import django
from django.conf import settings

setup, started = sys.argv[1], time.process_time()
settings.configure(
    INSTALLED_APPS=["large", *["autocache_refs"] * (setup != "none")],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    AUTOCACHE={"MODELS": {"*": {"automatic": True}}} if setup == "automatic" else {},
)
django.setup()
from django.db import connection
from django.test.utils import CaptureQueriesContext
from large.models import Model0

connection.cursor().execute("CREATE TABLE large_model0 (id PRIMARY KEY, name, slug, changed, parent_id)")
list(Model0.objects.filter(parent=1))
print(time.process_time() - started)
with CaptureQueriesContext(connection) as again:
    list(Model0.objects.filter(parent=1))
assert len(again) == (setup != "automatic")
"""


def _source() -> str:
    models = (
        (MODEL + MANY * (number % 10 == 9)).format(number=number, parent=number // 2)
        for number in range(MODELS)
    )
    return "from django.db import models\n" + "".join(models)


def measure(rounds: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        app = Path(folder, "large")
        app.mkdir()
        (app / "__init__.py").touch()
        (app / "models.py").write_text(_source())
        # A deployed site does not compile its modules at each start.
        env = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONPYCACHEPREFIX": f"{folder}/compiled"}
        env.pop("PYTHONDONTWRITEBYTECODE", None)

        def start(setup: str) -> float:
            return float(subprocess.check_output([sys.executable, "-c", PROCESS, setup], cwd=folder, env=env))

        start("automatic")
        turns = [{name: start(setup) for name, setup in SETUPS.items()} for _ in range(rounds)]
    times = {name: median(turn[name] for turn in turns) for name in SETUPS}
    plain = next(iter(times.values()))
    rows = [[name, f"{seconds:.2f}", f"{seconds - plain:+.2f}"] for name, seconds in times.items()]
    return table([f"processor seconds, median of {rounds} starts", "time", "added"], rows)
