from django.apps import AppConfig
from django.db import connections
from django.db.models.signals import pre_migrate


def create_collation(using, **kwargs):
    if connections[using].vendor == "postgresql":
        with connections[using].cursor() as cursor:
            cursor.execute(
                "CREATE COLLATION IF NOT EXISTS caseless "
                "(provider = icu, locale = 'und-u-ks-level1', deterministic = false)"
            )


class TestAppConfig(AppConfig):
    name = "tests.testapp"

    def ready(self):
        pre_migrate.connect(create_collation, sender=self)
