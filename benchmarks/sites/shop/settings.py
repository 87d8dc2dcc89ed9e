from pathlib import Path

import oscar
from oscar.defaults import *  # noqa: F403

from benchmarks.sites.contenders import adopt
from benchmarks.sites.settings import *  # noqa: F403
from benchmarks.sites.settings import CONTENDER, DATABASES, MIDDLEWARE, TEMPLATES

ROOT_URLCONF = "benchmarks.sites.shop.urls"
SITE_ID = 1
INSTALLED_APPS = [*oscar.INSTALLED_APPS, "sorl.thumbnail"]
DATABASES["default"]["ATOMIC_REQUESTS"] = True
MIDDLEWARE += [
    "oscar.apps.basket.middleware.BasketMiddleware",
    "django.contrib.flatpages.middleware.FlatpageFallbackMiddleware",
]
TEMPLATES[0]["DIRS"].append(Path(__file__).with_name("templates"))
TEMPLATES[0]["OPTIONS"]["context_processors"] += [
    "oscar.apps.search.context_processors.search_form",
    "oscar.apps.checkout.context_processors.checkout",
    "oscar.apps.communication.notifications.context_processors.notifications",
    "oscar.core.context_processors.metadata",
]
AUTHENTICATION_BACKENDS = [
    "oscar.apps.customer.auth_backends.EmailBackend",
    "django.contrib.auth.backends.ModelBackend",
]
HAYSTACK_CONNECTIONS = {"default": {"ENGINE": "benchmarks.sites.shop.search.Engine"}}
OSCAR_SHOP_NAME = "Shop"
OSCAR_PRODUCTS_PER_PAGE = OSCAR_OFFERS_PER_PAGE = 8

adopt(CONTENDER, globals())
