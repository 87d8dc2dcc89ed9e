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
