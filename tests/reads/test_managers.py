"""Managers and orderings that do more than select a table."""

from datetime import timedelta

import pytest
from django.core.cache import cache
from django.utils import timezone

from tests.support.factories import PersonFactory
from tests.support.oracle import agree, relation_agrees, row_agrees
from tests.support.queries import queries
from tests.support.tenants import as_tenant
from tests.testapp import models as m

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


@pytest.fixture
def shelf(each_store):
    return m.Shelf.objects.create()


def test_soft_deletion():
    person = PersonFactory()
    note = m.Note.objects.create(person=person)
    for deleted in (True, False, True, False):
        row_agrees(m.Note, note.pk)
        relation_agrees(person, "notes")
        m.Note.everything.filter(pk=note.pk).update(deleted=deleted)


def test_tenants_are_never_served_each_others_rows(shelf):
    folders = [m.Folder.objects.create(shelf=shelf, owner=owner) for owner in "ab"]
    pks = [folder.pk for folder in folders]
    for expected_queries in (None, 0):
        for owner, folder in zip("ab", folders, strict=True):
            with as_tenant(owner), queries(expected_queries):
                assert shelf.cache.folders == [folder]
                assert list(m.Folder.cache.get_many(pks)) == [folder.pk]


@pytest.mark.parametrize(("model", "name"), [(m.Offer, "offers"), (m.Sale, "sales")])
def test_a_filter_on_the_time_is_never_cached(shelf, model, name):
    row = model.objects.create(shelf=shelf, starts=timezone.now() - timedelta(days=1))
    stored_before = (
        model.cache.cached_model().counters.store_calls + m.Shelf.cache.cached_model().counters.store_calls
    )
    for _ in range(2):
        with queries(2):
            assert getattr(shelf.cache, name) == [model.cache.get(row.pk)] == [row]
    assert (
        model.cache.cached_model().counters.store_calls + m.Shelf.cache.cached_model().counters.store_calls
        == stored_before
    )


def test_an_ordering_that_joins_another_table(shelf):
    makers = [m.Maker.objects.create(name=name) for name in "ab"]
    jars = [m.Jar.objects.create(shelf=shelf, maker=maker) for maker in makers]
    relation_agrees(shelf, "jars")
    makers[0].name = "z"
    makers[0].save()
    assert shelf.cache.jars == jars[::-1]


def test_select_related_and_annotations(shelf):
    maker = m.Maker.objects.create(name="a")
    boxes = [m.Box.objects.create(shelf=shelf, maker=maker) for _ in range(2)]
    pks = [box.pk for box in boxes]
    empty = m.Shelf.objects.create()

    def check():
        prefetched = m.Shelf.cache.prefetch(m.Shelf.objects.order_by("pk"), "boxes")
        assert [[box.size for box in each.boxes.all()] for each in prefetched] == [
            [box.size for box in each.boxes.all()] for each in (shelf, empty)
        ]
        agree(lambda: m.Box.cache.get_many(pks), lambda: m.Box.objects.in_bulk(pks))
        row_agrees(m.Box, pks[0])
        relation_agrees(shelf, "boxes")

    check()
    m.Item.objects.create(box=boxes[0])
    check()
    m.Maker(pk=maker.pk, name="b").save()
    check()
    with queries(0):
        box = m.Box.cache.get(pks[0])
        assert (box.size, box.maker.name) == (1, "b")


def test_a_queryset_that_overrides_get_is_left_to_the_orm(shelf):
    sign = m.Sign.objects.create(shelf=shelf, text="quiet")
    assert [m.Sign.cache.get(sign.pk).text for _ in range(2)] == ["QUIET", "QUIET"]
    with queries(0):
        m.Sign.cache.get(sign.pk)
    assert cache.get(m.Sign.cache.make_key(sign.pk)) is None
