"""For the sites that these tests start: the real toolbar with all its own panels, and a strict CSP."""

from debug_toolbar.settings import PANELS_DEFAULTS

from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS, MIDDLEWARE

DEBUG = True
ROOT_URLCONF = "tests.monitoring.urls"
INSTALLED_APPS = [*INSTALLED_APPS, "debug_toolbar"]
MIDDLEWARE = ["debug_toolbar.middleware.DebugToolbarMiddleware", "tests.monitoring.csp.Strict", *MIDDLEWARE]
DEBUG_TOOLBAR_PANELS = [*PANELS_DEFAULTS, "autocache_refs.toolbar.AutocachePanel"]
DEBUG_TOOLBAR_CONFIG = {
    "SHOW_TOOLBAR_CALLBACK": lambda request: request.path.startswith(("/watched/", "/__debug__/"))
}
