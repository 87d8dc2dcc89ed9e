"""What a user installs. These tests need the package index that pip is configured with."""

import json
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

from tests.example.site import ROOT, users_environment
from tests.support.servers import missing, require

SETTINGS = """
INSTALLED_APPS += ["autocache_refs", "shop"]
MIDDLEWARE.insert(0, "autocache_refs.middleware.PageCacheMiddleware")
ALLOWED_HOSTS = ["testserver"]
"""
URLS = """
from django.http import HttpResponse
from shop.models import Product

urlpatterns += [path("", lambda request: HttpResponse(Product.objects.get().name))]
"""
MODELS = """
from django.db import models
from autocache_refs import CacheController

class Product(models.Model):
    name = models.CharField(max_length=50)
    cache = CacheController()
"""
SCRIPT = """
import json
from importlib.metadata import distributions
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.test import Client
import autocache_refs
from shop.models import Product

def read():
    with CaptureQueriesContext(connection) as queries:
        return Product.cache.get(product.pk).name, len(queries)

product = Product.objects.create(name="kettle")
reads = [read(), read()]
Product.objects.update(name="teapot")
reads += [read(), read()]

def visit():
    response = Client().get("/")
    return response.text, response["Cache-Status"].split("; ")[1]

pages = [visit(), visit()]
Product.objects.update(name="urn")
pages += [visit(), visit()]
installed = [each.name.lower() for each in distributions()]
print(json.dumps({"reads": reads, "pages": pages, "file": autocache_refs.__file__, "installed": installed}))
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=users_environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source distribution, so that is known to be complete too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    (found,) = folder.glob("*.whl")
    return found


def works_in_a_new_project(requirement, folder):
    venv.create(folder / "venv", symlinks=True)
    python = folder / "venv" / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", requirement, cwd=folder)

    run(python, "-m", "django", "startproject", "mysite", ".", cwd=folder)
    with open(folder / "mysite" / "settings.py", "a") as settings:
        settings.write(SETTINGS)
    with open(folder / "mysite" / "urls.py", "a") as urls:
        urls.write(URLS)
    (folder / "shop").mkdir()
    (folder / "shop" / "models.py").write_text(MODELS)
    assert "Applying autocache_refs.0001" in run(python, "manage.py", "migrate", "--run-syncdb", cwd=folder)
    found = json.loads(run(python, "manage.py", "shell", "--verbosity", "0", "--command", SCRIPT, cwd=folder))

    assert found["reads"] == [["kettle", 1], ["kettle", 0], ["teapot", 1], ["teapot", 0]]
    assert found["pages"] == [[name, status] for name in ("teapot", "urn") for status in ("fwd=miss", "hit")]
    assert Path(found["file"]).resolve().is_relative_to(folder.resolve())
    assert not {"redis", "django-redis", "httpx", "prometheus_client"} & set(found["installed"])


def test_the_wheel_holds_the_whole_app_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = [path for path in (ROOT / "autocache_refs").rglob("*") if path.is_file()]
    assert packed == {path.relative_to(ROOT).as_posix() for path in files if "__pycache__" not in path.parts}
    assert {"py.typed", "migrations", "templates", "static"} <= {name.split("/")[1] for name in packed}


def test_the_wheel_works_outside_the_checkout(wheel, tmp_path):
    works_in_a_new_project(wheel, tmp_path)


def test_an_install_from_git_works(tmp_path):
    require("git")
    if not (ROOT / ".git").exists():
        missing("this copy of the project is not a git checkout")
    works_in_a_new_project(f"git+{ROOT.as_uri()}", tmp_path)
