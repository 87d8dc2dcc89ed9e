import sys
from contextlib import ExitStack

import httpx
import pytest
from django.contrib.auth.models import Permission, User

from autocache_refs.support import counters
from tests.support.caches import django_redis, with_second
from tests.support.servers import RedisServer, Server, free_port

SERVERS = {
    "wsgi": "django runserver --noreload 127.0.0.1:{port}",
    "asgi": "uvicorn --factory --port {port} django.core.asgi:get_asgi_application",
}


@pytest.fixture(autouse=True)
def no_earlier_counts():
    counters.start_afresh()


@pytest.fixture
def own_redis(use_cache, tmp_path):
    """One that the test may stop."""
    with RedisServer(tmp_path / "redis") as server:
        use_cache(with_second(django_redis(server.url)))
        yield server


@pytest.fixture
def staff(committed):
    def create(*codenames):
        user = User.objects.create_user("staff", password="password", is_staff=True)
        user.user_permissions.set(Permission.objects.filter(codename__in=codenames))
        return user

    return create


@pytest.fixture
def serve(committed, child_env):
    """Start a site in another process, on this test's database and cache. Returns a client for it."""
    with ExitStack() as stack:

        def start(kind="wsgi"):
            port = free_port()
            command = [sys.executable, "-m", *SERVERS[kind].format(port=port).split()]
            env = {**child_env(), "DJANGO_SETTINGS_MODULE": "tests.monitoring.settings"}
            stack.enter_context(Server(command, port, env=env))
            client = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30, trust_env=False)
            return stack.enter_context(client)

        yield start
