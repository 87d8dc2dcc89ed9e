import re

import pytest
from django.contrib.messages import get_messages
from django.core.management import call_command
from django.db import connections
from django.test import Client

import autocache_refs
from autocache_refs.admin import dashboard
from autocache_refs.models import PendingInvalidation
from autocache_refs.operations.status import status
from autocache_refs.operations.totals import totals
from tests.monitoring.markup import rows, text
from tests.support.caches import django_redis
from tests.support.factories import PersonFactory, TagFactory
from tests.support.queries import queries
from tests.testapp.models import Person, Tag

URL = "/admin/autocache_refs/pendinginvalidation/"
COLUMNS = ("mode", "ratio", "local", "shared", "transaction", "misses", "errors", "memory", "breaker")


@pytest.fixture
def operator(client, staff, use_cache):
    use_cache("locmem")
    client.force_login(staff("view_dashboard", "operate_cache"))
    return client


def load(client):
    response = client.get(URL)
    assert response.status_code == 200
    return response.text


def row(page, label="testapp.Person"):
    (found,) = [
        [*cells[0].split(" ", 1)[1:], *cells[1:]] for cells in rows(page) if cells[0].startswith(f"{label} ")
    ]
    return dict(zip(COLUMNS, found, strict=False))


def section(page, alias):
    return text(re.search(f'<section data-cache="{alias}">.*?</section>', page, re.S)[0])


def press(client, button, label="testapp.Person"):
    response = client.post(f"{URL}{button}/", {"model": label})
    assert (response.status_code, response.url) == (302, URL)
    message = list(get_messages(response.wsgi_request))[-1]
    return message.level_tag, message.message


def test_it_is_in_the_index_and_needs_no_migration(operator):
    assert re.search(f'<a href="{URL}"[^>]*>Cache dashboard</a>', operator.get("/admin/").text)
    call_command("makemigrations", "autocache_refs", check=True, dry_run=True, verbosity=0)


@pytest.mark.parametrize(
    ("codenames", "sees"), [((), False), (("operate_cache",), False), (("view_dashboard",), True)]
)
def test_the_buttons_need_both_permissions(client, staff, codenames, sees):
    client.force_login(staff(*codenames))
    assert (URL in client.get("/admin/").text) is sees
    response = client.get(URL)
    assert response.status_code == (200 if sees else 403)
    assert "Invalidate" not in response.text
    for button in ("warm", "invalidate"):
        assert client.post(f"{URL}{button}/", {"model": "testapp.Person"}).status_code == 403


def test_visitors_are_sent_to_sign_in(client, committed):
    for response in (client.get(URL), client.post(f"{URL}warm/", {"model": "testapp.Person"})):
        assert response.url.startswith("/admin/login/")


def test_not_even_a_superuser_can_edit_the_records(client, committed, django_user_model):
    client.force_login(django_user_model.objects.create_superuser("root"))
    pk = PendingInvalidation.objects.create(backend="default", table_name="t").pk
    for page in ("add/", f"{pk}/change/", f"{pk}/delete/", f"{pk}/history/"):
        assert client.get(URL + page).status_code == 404
    assert client.post(URL, {"action": "delete_selected", "_selected_action": pk}).status_code == 405


@pytest.mark.parametrize("button", ["warm", "invalidate"])
def test_a_button_takes_only_a_post_with_a_token_for_a_cached_model(operator, button):
    url, person = f"{URL}{button}/", {"model": "testapp.Person"}
    assert operator.get(url, person).status_code == 405
    for data in ({}, {"model": "testapp"}, {"model": "testapp.Publisher"}, {"model": "<b>\0"}):
        assert operator.post(url, data).status_code == 404
    checked = Client(enforce_csrf_checks=True)
    checked.cookies = operator.cookies
    assert checked.post(url, person).status_code == 403


def test_counts_by_tier_and_their_chart(operator, on_redis, settings):
    first, second = PersonFactory.create_batch(2)
    Person.cache.warm([second.pk])
    for pk in (first.pk, second.pk, first.pk, second.pk):
        Person.cache.get(pk)
    page = load(operator)
    found = row(page)
    assert re.fullmatch(r"[\d.]+ KB", found.pop("memory"))
    assert list(found.values()) == ["writearound", "75.0%", "2", "1", "0", "1", "0", "closed"]
    assert row(page, "testapp.Book")["ratio"] == "no reads"
    assert 'aria-label="50.0% local hits, 25.0% shared hits, 25.0% misses"' in page

    settings.LANGUAGE_CODE = "de"  # whose decimal comma is not SVG
    assert re.findall(r'<rect [^>]*x="(.*?)" width="(.*?)"', load(operator)) == [
        ("0.000%", "50.000%"),
        ("50.000%", "25.000%"),
        ("75.000%", "25.000%"),
    ]


def test_every_backend_shows_what_the_command_shows(operator, any_cache):
    pk = PersonFactory().pk
    Person.cache.get(pk)
    Person.cache.get(pk)
    page = load(operator)
    assert row(page)["ratio"] == "50.0%"
    assert ("is not shared" in page) is (any_cache == "locmem")
    assert status()[0].totals["namespaces"]["testapp.Person"] == totals()["namespaces"]["testapp.Person"]


def test_an_alias_stays_text(operator, settings, configure):
    settings.CACHES = {**settings.CACHES, '<i>"x': settings.CACHES["default"]}
    configure(MODELS={"testapp.Person": {"backend": '<i>"x', "mode": "mirror"}})
    page = load(operator)
    assert "<i>" not in page
    assert "Cache “&lt;i&gt;&quot;x”" in page
    assert row(page)["mode"] == "mirror"


def test_invalidate_reaches_that_model_alone(operator):
    person, tag = PersonFactory(), TagFactory()
    Person.cache.get(person.pk)
    Tag.cache.get(tag.pk)
    assert press(operator, "invalidate") == ("success", "testapp.Person: invalidated.")
    with queries(1):
        Person.cache.get(person.pk)
    with queries(0):
        Tag.cache.get(tag.pk)


@pytest.mark.databases
@pytest.mark.parametrize("atomic", [False, True])
def test_warm_fills_the_shared_cache(operator, on_redis, monkeypatch, atomic):
    monkeypatch.setitem(connections["default"].settings_dict, "ATOMIC_REQUESTS", atomic)
    pks = [person.pk for person in PersonFactory.create_batch(3)]
    assert press(operator, "warm") == ("success", "testapp.Person: 3 rows warmed.")
    with queries(0):
        assert list(Person.cache.get_many(pks)) == pks


def test_warm_stops_at_its_limit_of_rows(operator, monkeypatch):
    monkeypatch.setattr(dashboard, "WARM_ROWS", 2)
    pks = [person.pk for person in PersonFactory.create_batch(2)]
    assert press(operator, "warm") == ("success", "testapp.Person: 2 rows warmed.")
    last = PersonFactory().pk
    level, message = press(operator, "warm")
    assert level == "warning"
    assert "2 rows warmed. Stopped short" in message
    assert message.endswith("manage.py autocache warm testapp.Person")
    with queries(0):
        Person.cache.get_many(pks)
    with queries(1):
        Person.cache.get(last)


def test_warm_stops_at_its_limit_of_time(operator, clock):
    Person.objects.bulk_create(Person() for _ in range(501))

    def slow(execute, sql, params, many, context):
        if "testapp_person" in sql and " IN (" in sql:
            clock.advance(dashboard.WARM_SECONDS)
        return execute(sql, params, many, context)

    with connections["default"].execute_wrapper(slow):
        assert "500 rows warmed. Stopped short" in press(operator, "warm")[1]


def test_warm_reports_a_table_it_cannot_read(operator):
    with connections["default"].schema_editor() as editor:
        editor.alter_db_table(Tag, "testapp_tag", "testapp_away")
    try:
        level, message = press(operator, "warm", "testapp.Tag")
    finally:
        with connections["default"].schema_editor() as editor:
            editor.alter_db_table(Tag, "testapp_away", "testapp_tag")
    assert level == "error"
    assert "could not be read" in message


def test_with_caching_off(operator, configure):
    configure(ENABLED=False)
    PersonFactory()
    assert row(load(operator))["mode"] == "off"
    assert "nothing to warm" in press(operator, "warm")[1]
    assert press(operator, "invalidate")[0] == "success"


@pytest.mark.databases
def test_an_outage_and_its_end(operator, redis_server, own_redis, settings, clock):
    redis_server.client.flushall()
    settings.CACHES = {"default": django_redis(own_redis.url), "second": django_redis(redis_server.url)}
    person, tag = PersonFactory(), TagFactory()
    Tag.cache.get(tag.pk)
    own_redis.kill()

    assert press(operator, "warm") == ("warning", "testapp.Person: 0 rows warmed. 1 could not be cached.")
    level, message = press(operator, "invalidate")
    assert (level, "could not be reached" in message) == ("warning", True)
    waiting = [
        PendingInvalidation.objects.using(alias).filter(backend="default").count()
        for alias in ("default", "other")
    ]
    assert all(waiting)
    page = load(operator)
    down = section(page, "default")
    assert "This cache is not answering" in down
    assert f"Undelivered invalidations {sum(waiting)} " in down
    assert re.search("Breaker (half-)?open", down)
    assert f"; {autocache_refs.stats()['cache_errors']} in this one" in down
    assert "not answering" not in section(page, "second")
    assert row(page, "testapp.Tag")["misses"] == "1"

    own_redis.start()
    clock.advance(10)
    Person.cache.get(person.pk)
    Person.cache.using("other").get_many([1])
    back = section(load(operator), "default")
    assert "not answering" not in back
    assert "Undelivered invalidations 0 " in back
    assert "Breaker closed" in back


@pytest.mark.engine("sqlite")
def test_a_database_that_does_not_answer(operator, monkeypatch, tmp_path):
    other = connections["other"]
    other.close()
    monkeypatch.setitem(other.settings_dict, "NAME", str(tmp_path / "no" / "such"))
    assert "Undelivered invalidations unknown" in section(load(operator), "default")


def test_the_databases_work_is_shown_beside_the_caches(operator):
    Person.cache.get(PersonFactory().pk)
    PersonFactory().delete()
    shown = section(load(operator), "default")
    assert re.search(r"Database: 1 loads \(\d+\sbytes\), 2 stores \(\d+\sbytes\), 1 deletes", shown)
    assert re.search(r"Cache: \d loads \(.*?\), [1-9] stores", shown)
