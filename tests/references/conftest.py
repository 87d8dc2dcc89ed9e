import sys

import pytest

from autocache_refs.references import DatabaseBackend
from autocache_refs.support.resets import reset
from tests.references.support import BIRDS, OLD_BIRDS, Site
from tests.support.servers import Server, free_port


@pytest.fixture(autouse=True)
def routes(settings):
    settings.ROOT_URLCONF = "tests.references.urls"
    reset()  # forgets which warnings were logged lately


@pytest.fixture
def rows(use_cache):
    use_cache("locmem")
    return DatabaseBackend()


@pytest.fixture
def birds(rows):
    for name, record in BIRDS.items():
        rows.update_model("birds", name, record)
    for name, record in OLD_BIRDS.items():
        rows.update_model_legacy("birds", name, record)
    return rows


@pytest.fixture
def site():
    server = Site()
    yield server
    server.close()


@pytest.fixture
def live_site(birds, on_redis, child_env):
    """The URL of this project in another process, on the same database and Redis."""
    port = free_port()
    command = [sys.executable, "-m", "django", "runserver", f"127.0.0.1:{port}", "--noreload", "--insecure"]
    with Server(command, port, env={**child_env(), "DJANGO_SETTINGS_MODULE": "tests.references.settings"}):
        yield f"http://127.0.0.1:{port}"
