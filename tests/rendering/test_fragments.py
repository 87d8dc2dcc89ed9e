import re

import django
import pytest
from django.contrib.auth.models import User
from django.middleware.csrf import _does_token_match
from django.template import TemplateSyntaxError, engines
from django.test import RequestFactory

from autocache_refs import bypass
from tests.rendering.urls import render
from tests.support.factories import BookFactory, PersonFactory
from tests.support.queries import queries
from tests.testapp.models import Person


def test_it_follows_what_it_reads(any_cache):
    author = BookFactory(title="<A>").author
    source = (
        "{% autocache author %}{% for b in author.books.all %}{{ b.title }}{% endfor %}{% endautocache %}"
    )
    assert render(source, author=author) == "&lt;A&gt;"
    with queries(0):
        assert render(source, author=author) == "&lt;A&gt;"
    BookFactory(author=author, title="B")
    assert render(source, author=author) == "&lt;A&gt;B"


def test_it_sees_only_what_it_names(each_store):
    request = RequestFactory().get("/?secret=1")
    request.user = User(username="ann", is_staff=True)
    source = "{% autocache shown absent staff=user.is_staff %}{{ shown }} {{ staff }} [{{ hidden }}{{ user }}"
    source += "{{ request.path }}{{ absent }}]{% endautocache %}"
    for _ in range(2):
        assert render(source, request, shown=1, hidden=2) == "1 True []"
    with bypass():
        assert render(source, request, shown=1, hidden=2) == "1 True []"
    with pytest.raises(AttributeError, match="request"):
        render("{% autocache %}{% querystring %}{% endautocache %}", request)
    with pytest.raises(TypeError, match="'request'"):
        render("{% autocache request %}{% endautocache %}", request)


def test_its_text_and_its_escaping_are_in_the_key(each_store):
    fragment = "{% autocache x %}{{ x }}{% endautocache %}"
    assert render(fragment, x="<") == "&lt;"
    assert render("{% autoescape off %}" + fragment + "{% endautoescape %}", x="<") == "<"
    assert render("{% autocache x %}{{ x }}!{% endautocache %}", x="<") == "&lt;!"


def test_a_block_inside_it_is_each_childs_own(each_store):
    parent = engines["django"].from_string(
        "{% load autocache %}{% autocache %}{% block main %}{% endblock %}{% endautocache %}"
    )
    for text in "abab":
        child = engines["django"].from_string(
            "{% extends parent %}{% block main %}" + text + "{% endblock %}"
        )
        assert child.render({"parent": parent}) == text


def test_each_visitor_gets_their_own_token(each_store):
    person = PersonFactory()
    source = "{% autocache person %}{{ person.books.count }}{% autocache %}{% csrf_token %}{% endautocache %}"
    for expected in (1, 0, 0):
        request = RequestFactory().get("/")
        with queries(expected):
            html = render(source + "{% endautocache %}", request, person=person)
        assert _does_token_match(re.search(r'value="(\w+)"', html)[1], request.META["CSRF_COOKIE"])


def test_a_token_that_cannot_be_found_is_not_stored(each_store):
    source = "{% autocache %}{{ csrf_token|upper }}{% endautocache %}"
    assert render(source, RequestFactory().get("/")) != render(source, RequestFactory().get("/"))


def test_timeout(each_store, clock):
    source = "{% autocache people timeout=seconds %}{{ people.count }}{% endautocache %}"
    for wait, expected in ((0, 1), (5, 0), (6, 1)):
        clock.advance(wait)
        with queries(expected):
            render(source, people=Person.objects.all(), seconds=10)


@pytest.mark.parametrize("arguments", ["book.title", "600", "a a", "timeout", "timeout='soon'"])
def test_misuse(each_store, arguments):
    with pytest.raises(TemplateSyntaxError, match="autocache"):
        render("{% autocache " + arguments + " %}{% endautocache %}")


def test_the_permissions_of_one_app(each_store):
    source = "{% autocache may=perms.auth %}{{ may.add_user }}{% endautocache %}"
    for is_superuser in (True, False, True):
        request = RequestFactory().get("/")
        request.user = User.objects.get_or_create(username=str(is_superuser), is_superuser=is_superuser)[0]
        assert render(source, request) == str(is_superuser)


if django.VERSION >= (6, 0):

    def test_a_partial_in_a_template_that_has_no_name(each_store):
        source = "{% partialdef x %}TEXT{% endpartialdef %}{% autocache %}{% partial x %}{% endautocache %}"
        assert [render(source.replace("TEXT", text)) for text in ("old", "new")] == ["old", "new"]
