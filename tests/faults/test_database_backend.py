"""The database cache backend, which shares the site's connections."""

import pytest
from django.core.signals import request_finished
from django.db import connection, transaction

from tests.support.caches import BUILT_IN, with_second
from tests.support.factories import PersonFactory
from tests.support.queries import queries
from tests.testapp.models import Person

pytestmark = pytest.mark.databases


def test_an_invalidation_is_not_rolled_back_with_another_databases_transaction(use_cache):
    use_cache("database")
    person, there = Person.objects.using("other").create(age=0), Person.cache.using("other")
    there.get(person.pk)
    with transaction.atomic():
        Person.objects.using("other").update(age=1)
        assert there.get(person.pk).age == 1
        transaction.set_rollback(True)
    assert there.get(person.pk).age == 1


class CacheOnReplica:
    def db_for_read(self, model, **hints):
        return "other" if model._meta.app_label == "django_cache" else None


def test_it_is_not_read_from_a_replica(use_cache, settings, caplog):
    use_cache("database")
    settings.DATABASE_ROUTERS = [CacheOnReplica()]
    person = PersonFactory()
    with queries(2), queries(0, "other"):
        assert Person.cache.get(person.pk) == Person.cache.get(person.pk) == person
    assert "Route 'django_cache' to 'default'" in caplog.text


def test_a_missing_table_does_not_spoil_a_transaction(use_cache):
    use_cache(with_second({"BACKEND": f"{BUILT_IN}.db.DatabaseCache", "LOCATION": "never_created"}))
    with transaction.atomic():
        person = PersonFactory()
        assert Person.cache.get(person.pk) == person
        PersonFactory().delete()
    assert list(Person.objects.all()) == [person]


def test_publishing_counts_after_a_request_leaves_no_connection_open(use_cache, clock):
    use_cache("database")
    Person.cache.get(PersonFactory().pk)
    clock.advance(1)
    connection.close()
    request_finished.send(sender=None)
    assert connection.connection is None
