"""A hit equals what the ORM returns."""

import copy
import pickle
import uuid
from datetime import time, timedelta
from decimal import Decimal

import pytest
from django.db import models
from django.db.migrations.autodetector import MigrationAutodetector
from django.db.migrations.state import ModelState, ProjectState
from django.db.models.signals import post_init
from django.utils import timezone

from autocache_refs import scope
from autocache_refs.store.entry import decode
from autocache_refs.store.stores import store_for
from autocache_refs.support.resets import reset
from tests.support.factories import BookFactory, PersonFactory
from tests.support.oracle import agree, relation_agrees, row_agrees
from tests.support.queries import queries
from tests.testapp import models as m

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


@pytest.mark.parametrize("document", [None, "text", 1.0, [], {"b": [1, {"c": None}], "a": 2**40}])
def test_every_type_of_column(document):
    values = {"clock": time(1, 2, 3, 4), "span": timedelta(days=1, microseconds=5), "address": "::1"}
    sample = m.Sample.objects.create(document=document, **values)
    row_agrees(m.Sample, sample.pk)
    with timezone.override("Asia/Tokyo"), scope():
        row_agrees(m.Sample, sample.pk)
    found = m.Sample.cache.get(sample.pk)
    assert found.upload.name == "folder/file.txt" and found.upload.instance is found


def test_an_entry_holds_what_the_database_holds():
    secret = m.Secret.objects.create(text="plain")
    row_agrees(m.Secret, secret.pk)
    store = store_for("default")
    (stored,) = store.fetch([store.full_key(m.Secret.cache.make_key(secret.pk))], []).values
    assert decode(stored).rows == [(secret.pk, "cynva")]


def test_a_model_that_overrides_init_and_from_db():
    tracked = m.Tracked.objects.create(value=3)
    row_agrees(m.Tracked, tracked.pk)
    assert m.Tracked.cache.get(tracked.pk).history == [3]


def test_a_post_init_receiver_connected_after_the_fill_is_called():
    person = PersonFactory()
    row_agrees(m.Person, person.pk)

    def mark(instance, **kwargs):
        instance.marked = True

    post_init.connect(mark, sender=m.Person)
    try:
        assert m.Person.cache.get(person.pk).marked
    finally:
        post_init.disconnect(mark, sender=m.Person)


def test_instances_pickle_copy_save_and_refresh():
    book = BookFactory()
    m.Book.cache.get(book.pk)
    for found in (m.Book.cache.get(book.pk), book.author.cache.books[0]):
        for twin in (pickle.loads(pickle.dumps(found)), copy.copy(found), copy.deepcopy(found)):
            assert (twin, twin.title, twin.cache.author) == (book, book.title, book.author)
        found.pages += 1
        with queries(1):
            found.save()
        found.pages = None
        found.refresh_from_db()
        assert found.pages == m.Book.objects.get().pages > 0


def test_a_controller_and_a_caching_key_make_no_migration():
    def state(model):
        return ProjectState({("testapp", "book"): model})

    cached, plain = ModelState.from_model(m.Book), ModelState.from_model(m.Book)
    _, _, args, kwargs = plain.fields["editor"].deconstruct()
    plain.fields["editor"] = models.ForeignKey(*args, **kwargs)
    detector = MigrationAutodetector(state(plain), state(cached))
    assert detector.deep_deconstruct(cached.fields["editor"]) == detector.deep_deconstruct(
        plain.fields["editor"]
    )
    assert (cached.managers, cached.bases) == ([], (models.Model,))
    assert "cache" not in cached.fields


def test_spellings_of_a_uuid_share_an_entry():
    ticket = m.Ticket.objects.create()
    row_agrees(m.Ticket, ticket.pk)
    with queries(0):
        for spelling in (str(ticket.pk), ticket.pk.hex.upper(), ticket.pk.int, f"{{{ticket.pk}}}"):
            assert m.Ticket.cache.get(spelling) == ticket
    m.Ticket.objects.filter(pk=ticket.pk.hex).update(seat=1)
    row_agrees(m.Ticket, ticket.pk)


def test_uuid_keys_in_batches():
    tickets = [m.Ticket.objects.create() for _ in range(3)]
    stubs = [m.Stub.objects.create(ticket=ticket) for ticket in tickets[:2]]
    pks = [uuid.uuid4(), *(str(ticket.pk) for ticket in tickets)]
    with queries(2):
        found = m.Ticket.cache.prefetch(m.Ticket.cache.get_many(pks).values(), "stubs")
        assert [list(ticket.stubs.all()) for ticket in found] == [stubs[:1], stubs[1:], []]


def test_composite_keys():
    cells = [m.Cell.objects.create(sheet=sheet, position=at) for sheet in ("a", "a,1") for at in (1, 2)]
    pks = [*(cell.pk for cell in cells), ("z", 1)]

    def check():
        agree(lambda: m.Cell.cache.get_many(pks), lambda: m.Cell.objects.in_bulk(pks))
        for pk in pks:
            row_agrees(m.Cell, pk)

    check()
    cells[0].value = 1
    cells[0].save()
    with queries(0):
        assert m.Cell.cache.get(["a", "2"]) == m.Cell.cache.get(position=2, sheet="a") == cells[1]
    check()
    m.Cell.objects.filter(sheet="a", position__in=[1, 2]).update(value=2)
    check()
    m.Cell.objects.filter(sheet="a").update(value=3)
    check()
    cells[2].delete()
    m.Cell.objects.create(sheet="z", position=1)
    check()


def test_decimal_keys():
    m.Price.objects.create(amount=Decimal("1.50"))
    spellings = ["1.5", Decimal("1.500"), 1.5, "1.501", 2]
    for label in ("first", "second"):
        for spelling in spellings:
            row_agrees(m.Price, spelling)
        m.Price(amount="1.50", label=label).save()


@pytest.mark.parametrize("written", ["rene", "RENE", "René", "rene "])
@pytest.mark.parametrize("stored", ["Rene", "René"])
def test_a_case_insensitive_collation(stored, written):
    spellings = ["rene", "Rene", "RENÉ", "René", "other"]

    def check():
        for some in (spellings, spellings[:1] + spellings[-1:], spellings[2:]):
            agree(lambda s=some: m.Handle.cache.get_many(s), lambda s=some: m.Handle.objects.in_bulk(s))
        for spelling in spellings:
            row_agrees(m.Handle, spelling)

    check()
    m.Handle.objects.create(name=stored)
    check()
    m.Handle.objects.filter(pk=written).update(score=1)
    check()
    m.Handle.objects.filter(pk=written).delete()
    check()


def test_a_key_to_a_field_other_than_the_pk():
    norway, other = m.Country.objects.create(code="no", number=47), m.Country.objects.create(code="47")
    city = m.City.objects.create(dialled=norway, country=other)

    def check():
        for country in m.Country.objects.exclude(number=None):
            relation_agrees(country, "dialling")
            relation_agrees(country, "cities")
        relation_agrees(m.City.objects.get(), "dialled")

    check()
    m.Country.objects.filter(pk="no").update(name="Norway")
    check()
    m.City.objects.filter(pk=city.pk).update(dialled=m.Country.objects.create(code="se", number=46))
    check()


def test_lookups_by_a_unique_set_of_fields():
    person, club = PersonFactory(), m.Club.objects.create()
    forms = [{"club": club, "person": person}, {"person_id": person.pk, "club_id": str(club.pk)}]
    forms.append({**forms[0], "role": "chair"})

    def check():
        for form in forms:
            agree(lambda f=form: m.Membership.cache.get(**f), lambda f=form: m.Membership.objects.get(**f))

    check()
    membership = m.Membership.objects.create(club=club, person=person)
    check()
    m.Membership.objects.create(club=club, person=PersonFactory())
    with queries(0):
        m.Membership.cache.get(**forms[1])
    m.Membership.objects.filter(pk=membership.pk).update(role="chair")
    check()


@pytest.mark.parametrize("pk", [2**70, -(2**70), 0, None, 1.9, True])
def test_pks_that_match_nothing_or_are_coerced(pk):
    PersonFactory(pk=1)
    row_agrees(m.Person, 5)
    row_agrees(m.Person, pk, then_hit=pk is not None)


def test_an_entry_of_another_schema_is_a_miss():
    person = PersonFactory()
    row_agrees(m.Person, person.pk)
    field = m.Person._meta.get_field("age")
    field.get_internal_type = lambda: "BigIntegerField"
    try:
        reset()
        with queries(1):
            m.Person.cache.get(person.pk)
    finally:
        del field.get_internal_type
        reset()
