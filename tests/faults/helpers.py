from django.db import transaction

from autocache_refs import scope, stats
from autocache_refs.models import PendingInvalidation
from tests.support.factories import BookFactory
from tests.support.oracle import relation_agrees, row_agrees
from tests.support.queries import queries
from tests.support.servers import wait_for
from tests.testapp.models import Person


def age_of(person):
    return Person.cache.get(person.pk).age


def set_age(person, age):
    Person.objects.filter(pk=person.pk).update(age=age)


def resumes_with(person, age):
    """Every read is right, and before long one needs no query."""

    def hit():
        with queries() as seen:
            assert age_of(person) == age
        return not seen

    wait_for(hit)


def follows_writes(person):
    """Writes of each kind show at once, reads are hits afterwards, and nothing had to be recorded."""
    errors = stats()["cache_errors"]
    for age in (1, 2):
        with transaction.atomic():
            set_age(person, age)
        row_agrees(Person, person.pk)
        Person.objects.update(age=age + 10)
        with scope():
            row_agrees(Person, person.pk)
        BookFactory(author=person)
        relation_agrees(person, "books")
    assert stats()["cache_errors"] == errors
    assert not PendingInvalidation.objects.exists()
