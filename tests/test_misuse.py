"""Mistakes get an error that names the cause."""

import pytest
from django.core.exceptions import ImproperlyConfigured, ValidationError
from django.db.utils import ConnectionDoesNotExist

from autocache_refs import CacheController, RelatedCacheController
from tests.support.factories import PersonFactory
from tests.support.oracle import plain
from tests.testapp.models import Book, Cell, Membership, Person, Ticket

pytestmark = pytest.mark.usefixtures("committed")


def test_an_unknown_relation_lists_the_known_ones():
    with pytest.raises(
        AttributeError, match=r"testapp.Book has no relation 'autor'.*author, editor, publisher, tags"
    ):
        _ = Book(pk=1).cache.autor


def test_relations_need_the_related_controller():
    with pytest.raises(AttributeError, match="needs a RelatedCacheController"):
        _ = Membership(pk=1).cache.club


@pytest.mark.parametrize("name", ["books", "profile", "friends", "comments"])
def test_an_unsaved_instance(name):
    def attempt(read):
        try:
            return read()
        except Exception as error:
            return type(error), str(error)

    assert attempt(lambda: getattr(Person().cache, name)) == attempt(lambda: plain(Person(), name))


def test_an_unknown_cache_alias_stops_reads_and_not_writes(configure):
    configure(MODELS={"testapp.Person": {"backend": "nowhere"}})
    person = PersonFactory()
    with pytest.raises(ImproperlyConfigured, match=r"backend 'nowhere' is not in CACHES.*default, second"):
        Person.cache.get(person.pk)


def test_an_unknown_database_alias():
    with pytest.raises(ConnectionDoesNotExist):
        Person.cache.using("nowhere")


@pytest.mark.parametrize("timeout", [-1, "60", True, float("nan"), float("inf"), []])
def test_a_bad_timeout(timeout):
    with pytest.raises(ImproperlyConfigured, match="timeout must be None or a number of seconds"):
        CacheController(timeout=timeout)
    with pytest.raises(ImproperlyConfigured, match="timeout must be"):
        type("Mine", (RelatedCacheController,), {"DEFAULT_TIMEOUT": timeout})()


@pytest.mark.parametrize(
    ("model", "pk"),
    [(Person, "x"), (Person, [1]), (Person, ""), (Ticket, "x"), (Cell, 1), (Cell, ("a", "b"))],
)
def test_a_malformed_pk_raises_what_the_orm_raises(model, pk):
    def error_of(read):
        with pytest.raises((ValueError, TypeError, ValidationError)) as caught:
            read()
        return caught.type, str(caught.value)

    assert error_of(lambda: model.cache.get(pk)) == error_of(lambda: model.objects.get(pk=pk))
    assert error_of(lambda: model.cache.get_many([pk])) == error_of(lambda: model.objects.in_bulk([pk]))
    error_of(lambda: model.cache.invalidate(pk))


@pytest.mark.parametrize("lookups", [{"name": "x"}, {"email__iexact": "x"}, {"books": 1}, {"nothing": 1}])
def test_a_lookup_that_is_not_unique(lookups):
    with pytest.raises(ValueError, match="fields that are unique: id; email"):
        Person.cache.get(**lookups)


def test_missing_or_mistyped_arguments():
    with pytest.raises(TypeError, match="needs a primary key"):
        Person.cache.get()
    with pytest.raises(TypeError, match="list of primary keys"):
        Person.cache.get_many("12")
    with pytest.raises(ValueError, match="no primary key"):
        Person.cache.invalidate(Person())
    with pytest.raises(TypeError, match="not attached"):
        CacheController().get(1)
