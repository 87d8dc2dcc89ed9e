from itertools import count

import pytest
from django.urls import clear_url_caches, path

from autocache_refs.rendering.page_options import MIDDLEWARE
from tests.rendering import urls

WATCHED = ["auth.User", "auth.Group", "auth.Permission", "sessions.Session", "contenttypes.ContentType"]
WATCHED += ["auth.User_groups", "auth.User_user_permissions", "auth.Group_permissions"]


@pytest.fixture
def serve(committed, settings, configure):
    """`serve(view)` gives a view a path, behind the page cache. The path's `runs` counts its renderings."""
    settings.ROOT_URLCONF = urls.__name__
    settings.MIDDLEWARE = [MIDDLEWARE, *settings.MIDDLEWARE]
    configure(WATCH=WATCHED)
    numbers = count()

    def add(view):
        address = urls.Address(f"/page-{next(numbers)}/")
        urls.urlpatterns.append(path(address[1:], urls.counted(view, address)))
        clear_url_caches()
        return address

    yield add
    urls.urlpatterns.clear()
