"""Where a value alone does not decide the query, the answer is still the ORM's."""

from contextlib import contextmanager

import pytest
from django.core import exceptions
from django.db import models

from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import agree, relation_agrees, row_agrees
from tests.support.queries import queries
from tests.testapp.models import Employee, Person, Redemption, Tracked, Voucher, tenant

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


@contextmanager
def as_tenant(name):
    token = tenant.set(name)
    yield
    tenant.reset(token)


def lookup_agrees(model, **lookup):
    agree(lambda: model.cache.get(**lookup), lambda: model.objects.get(**lookup), then_hit=False)


@pytest.mark.parametrize("values", [("n7", 7), (7, "n7")])
def test_a_lookup_that_tells_apart_what_is_prepared_alike(values):
    Voucher.objects.create(code=7, word="x")
    for value in values:
        lookup_agrees(Voucher, code=value)


def test_a_value_that_is_prepared_for_the_database_by_tenant():
    for code, name in enumerate("ab"):
        with as_tenant(name):
            Voucher.objects.create(code=code, word="same", owner=name)
    for name in "abab":
        with as_tenant(name):
            assert Voucher.cache.get(word="same").owner == name


def test_a_key_that_adds_a_filter():
    redemption = Redemption.objects.create(voucher=Voucher.objects.create(code=1, word="x", owner="a"))
    for name in "aba":
        with as_tenant(name):
            relation_agrees(redemption, "voucher", then_hit=False)


def test_a_manager_that_rewrites_arguments_on_the_queryset_itself(monkeypatch, configure):
    def get_queryset(manager):
        queryset = models.QuerySet(manager.model)
        get = queryset.get
        queryset.get = lambda pk: get(pk=pk - 1000)
        return queryset

    monkeypatch.setattr(Person.objects, "__class__", type("Shifted", (models.Manager,), locals()))
    configure()
    person = PersonFactory()
    assert Person.cache.get(person.pk + 1000) == person


def test_the_parent_of_an_inheriting_model_is_made_from_the_instance():
    employee = Employee.objects.create(name="saved")
    employee.name = "not yet saved"
    assert employee.cache.person_ptr.name == "not yet saved"


def test_from_db_gets_the_arguments_that_the_orm_gives_it():
    row_agrees(Tracked, Tracked.objects.create().pk)


def test_a_controllers_queryset_keeps_the_methods_set_on_the_managers(monkeypatch, configure):
    def get_queryset(manager):
        queryset = models.QuerySet(manager.model)
        narrow = queryset.filter
        queryset.filter = lambda pk: narrow(pk=pk - 1000)
        return queryset

    monkeypatch.setattr(Person.objects, "__class__", type("Shifted", (models.Manager,), locals()))
    configure()
    person = PersonFactory()
    assert list(Person.cache.all().filter(pk=person.pk + 1000)) == [person]
    with queries(0):
        assert list(Person.cache.all().filter(pk=person.pk + 1000)) == [person]


def test_a_field_that_is_selected_differently_for_each_tenant(monkeypatch, configure):
    class Masked(models.CharField):
        def select_format(self, compiler, sql, params):
            return f"UPPER({sql})" if tenant.get() == "a" else sql, params

    person = PersonFactory(name="ann")
    monkeypatch.setattr(Person._meta.get_field("name"), "__class__", Masked)
    configure()
    for name in "abab":
        with as_tenant(name):
            row_agrees(Person, person.pk)
            assert Person.cache.get(person.pk).name == {"a": "ANN", "b": "ann"}[name]


if hasattr(models, "FETCH_RAISE"):  # from Django 6.1

    def test_an_instance_that_may_not_fetch():
        book = BookFactory()
        relation_agrees(book, "author")
        strict = type(book).objects.fetch_mode(models.FETCH_RAISE)
        with pytest.raises(exceptions.FieldFetchBlocked):
            _ = strict.get().cache.author
        assert strict.select_related("author").get().cache.author == book.author
        assert type(book).cache.prefetch(strict, "author")[0].author == book.author
