"""Values that differ in Python and are one key to the database."""

from datetime import UTC, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import pytest

from tests.support.queries import queries
from tests.testapp.models import Fortune, Instant, Price, Serial, Slot

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]
on_postgresql = pytest.mark.engine("postgresql")


@pytest.fixture(autouse=True)
def automatic(configure):
    configure(MODELS={"testapp.*": {"automatic": True}})


def labels(model, pk):
    return [each.label for each in (*model.objects.filter(pk=pk), *model.cache.get_many([pk]).values())]


def is_one_key(model, first, second):
    model.objects.create(pk=first)
    for label, (read, written) in {"a": (first, second), "b": (second, first)}.items():
        before = labels(model, read)
        with queries(0):
            assert labels(model, read) == before
        assert model.objects.filter(pk=written).update(label=label) == 1
        assert labels(model, read) == [label] * 2


@on_postgresql
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (datetime(2021, 1, 1, 12, tzinfo=UTC), datetime(2021, 1, 1, 13)),
        (datetime(2021, 3, 28, 2, 30), datetime(2021, 3, 28, 3, 30)),
    ],
    ids=["aware and naive", "an hour that is skipped"],
)
def test_times_in_the_servers_zone(settings, first, second):
    settings.USE_TZ = False
    is_one_key(Instant, first, second)


@on_postgresql
def test_a_time_of_day_with_an_offset():
    is_one_key(Slot, time(4), time(4, tzinfo=UTC))


@on_postgresql
def test_text_in_a_column_of_another_type():
    is_one_key(Serial, str(UUID(int=10)), UUID(int=10).hex)


def test_a_decimal_with_more_digits_than_pythons_context():
    amount = "1" * 29
    is_one_key(Fortune, Decimal(amount), Decimal(amount + ".00"))


@pytest.mark.engine("sqlite")
def test_decimals_that_are_one_float():
    is_one_key(Fortune, Decimal("1" * 25 + "1"), Decimal("1" * 25 + "2"))


def test_a_decimal_that_no_row_can_have():
    assert labels(Price, "1e30") == []


@on_postgresql
def test_a_time_that_python_cannot_put_in_utc():
    assert labels(Instant, datetime.max.replace(tzinfo=timezone(timedelta(hours=-5)))) == []


@pytest.mark.parametrize(
    ("model", "pks"),
    [
        (Fortune, [Decimal("1e30"), Decimal("2e30")]),
        (Instant, [datetime(2021, 1, day, tzinfo=UTC) for day in (1, 2)]),
        (Slot, [time(4), time(5)]),
    ],
)
def test_plain_values_of_those_types_still_have_a_stamp_each(model, pks):
    spared, written = (model.objects.create(pk=pk).pk for pk in pks)
    labels(model, spared)
    model.objects.filter(pk=written).update(label="new")
    with queries(0):
        assert labels(model, spared) == ["", ""]
