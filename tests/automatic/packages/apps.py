from django.apps import AppConfig
from django.conf import settings
from django.contrib.auth import get_user_model

import autocache_refs


class PackagesConfig(AppConfig):
    name = "tests.automatic.packages"

    def ready(self):
        if not settings.AUTOMATIC:
            for name in ("Shop", "Product", "Review", "Guide", "Notice", "Order", "Line", "Post"):
                autocache_refs.register(self.get_model(name), autocache_refs.RelatedCacheController())
            autocache_refs.register(get_user_model())
