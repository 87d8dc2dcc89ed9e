import pytest

from autocache_refs.writing import recovery
from tests.support.factories import PersonFactory
from tests.testapp.models import Person


@pytest.fixture(autouse=True)
def forget_debts():
    yield
    recovery._ledgers.clear()


@pytest.fixture
def cached_person():
    def make(**fields):
        person = PersonFactory(age=0, **fields)
        Person.cache.get(person.pk)
        return person

    return make
