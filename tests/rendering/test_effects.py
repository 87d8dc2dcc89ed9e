"""What a hit must not skip."""

import dataclasses
from collections import UserList, defaultdict
from contextlib import closing

import django
import pytest
from django.contrib.auth.context_processors import PermWrapper
from django.contrib.auth.models import Permission, User
from django.core import mail
from django.db import connection
from django.db.models import F, FileField, Q
from django.db.models.fields.files import FieldFile
from django.template.response import TemplateResponse
from django.test import Client

from autocache_refs import cached
from tests.rendering.test_functions import counting
from tests.rendering.test_pages import get, signed_in
from tests.rendering.urls import is_hit, reason, render
from tests.support.factories import BookFactory, PersonFactory
from tests.testapp.models import Book


@pytest.mark.parametrize(
    "change",
    [
        lambda book: setattr(book, "title", "Other"),
        lambda book: setattr(book, "label", "New"),
        lambda book: setattr(book.author, "name", "Other"),
        lambda book: book.author.data.update(seen=True),
    ],
)
def test_changing_an_instance(each_store, change):
    BookFactory()
    call, calls = counting(change)
    for _ in range(2):
        call(Book.objects.select_related("author").get())
    assert len(calls) == 2


def test_loading_more_of_an_instance_is_no_change(each_store):
    BookFactory()
    call, calls = counting(lambda book: (book.title, book.author.name))
    for _ in range(2):
        call(Book.objects.only("pk").get())
    assert len(calls) == 1


def test_a_method_that_changes_its_object(each_store):
    @dataclasses.dataclass(slots=True)
    class Line:
        price: int = 0

    class Basket:
        def __init__(self):
            self.lines = [Line()]

        @cached
        def price(self):
            self.lines[0].price = 5

    for basket in (Basket(), Basket()):
        basket.price()
        assert basket.lines == [Line(5)]


def test_a_fragment_that_collects_scripts_for_the_head(each_store):
    for _ in range(2):
        head = defaultdict(UserList, js=UserList(["b.js", "a.js"]))
        render("{% autocache head %}{{ head.js.sort }}{% endautocache %}", head=head)
        assert head["js"] == ["a.js", "b.js"]


@pytest.mark.filterwarnings("ignore:.*default mailer")
@pytest.mark.parametrize(
    "send", [lambda *message: mail.send_mail(*message), lambda *message: mail.send_mass_mail([message])]
)
def test_mail(each_store, serve, send, mailoutbox):
    page = serve(lambda request: send("Confirm", "Text", "a@example.com", ["b@example.com"]))
    assert [reason(get(page)) for _ in range(2)] == ["it sent mail"] * 2
    assert len(mailoutbox) == 2


if django.VERSION >= (6, 0):
    from django.tasks import task

    @task
    def nothing():
        pass

    def test_a_task(each_store, serve):
        page = serve(lambda request: nothing.enqueue().status)
        assert [reason(get(page)) for _ in range(2)] == ["it enqueued a task"] * 2


def test_a_session_that_every_request_renews(each_store, serve, settings):
    settings.SESSION_SAVE_EVERY_REQUEST = True
    page, client = serve(lambda request: "public"), signed_in("ann")
    get(page)
    for _ in range(2):
        assert settings.SESSION_COOKIE_NAME in client.get(page).cookies
    assert is_hit(Client().get(page))


def test_conditions_and_files_as_arguments(each_store):
    person, field = PersonFactory(), FileField(name="photo")
    call, calls = counting(str)
    for _ in range(2):
        files = [FieldFile(person, field, name) for name in "ab"]
        for value in (Q(age=1), Q(age=2), ~Q(age=1), F("age") + 1, F("age") + 2, *files):
            assert call(value) == str(value)
    assert len(calls) == 7


def test_perms_in_a_fragment(each_store, serve):
    ann, bob = User.objects.create(username="ann"), User.objects.create(username="bob")

    def may_add(user):
        perms = PermWrapper(User.objects.get(pk=user.pk))
        return render("{% autocache perms %}{{ perms.auth.add_user }}{% endautocache %}", perms=perms)

    assert may_add(ann) == "False"
    ann.user_permissions.add(Permission.objects.get(codename="add_user"))
    assert [may_add(ann), may_add(bob)] == ["True", "False"]


def test_a_deploy_that_changes_a_loaders_own_folder(each_store, serve, settings, tmp_path):
    page = serve(lambda request: TemplateResponse(request, "page.html"))
    loaders = [
        ("django.template.loaders.cached.Loader", [("django.template.loaders.filesystem.Loader", [tmp_path])])
    ]
    for version in "ab":
        (tmp_path / "page.html").write_text(version)
        settings.TEMPLATES = [{"BACKEND": settings.TEMPLATES[0]["BACKEND"], "OPTIONS": {"loaders": loaders}}]
        assert get(page).text == get(page).text == version


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT COUNT(*) FROM testapp_person",
        "select name from testapp_person",
        "UPDATE testapp_person SET age = 1",
    ],
)
def test_sql_sent_straight_to_the_driver(each_store, serve, sql):
    def view(request):
        connection.ensure_connection()
        with closing(connection.connection.cursor()) as cursor:
            cursor.execute(sql)

    page = serve(view)
    assert [reason(get(page)) for _ in range(2)] == ["it sent SQL on the driver's own connection"] * 2


def test_another_execute_wrapper_is_no_obstacle(each_store, serve):
    page = serve(lambda request: len(list(Book.objects.iterator())))
    with connection.execute_wrapper(lambda execute, *statement: execute(*statement)):
        get(page)
    assert is_hit(get(page))
