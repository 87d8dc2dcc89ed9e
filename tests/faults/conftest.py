import pytest

from tests.support.factories import PersonFactory
from tests.testapp.models import Person


@pytest.fixture
def cached_person():
    def make(**fields):
        person = PersonFactory(age=0, **fields)
        Person.cache.get(person.pk)
        return person

    return make
