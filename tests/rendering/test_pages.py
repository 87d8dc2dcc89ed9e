import json
import re
import secrets
import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

import django
import pytest
import ujson
from asgiref.sync import async_to_sync
from django.contrib import messages
from django.contrib.auth.models import Permission, User
from django.core import checks
from django.core.cache import cache
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.http import HttpResponse, StreamingHttpResponse
from django.middleware.csrf import get_token, rotate_token
from django.shortcuts import get_object_or_404
from django.template import engines
from django.template.response import TemplateResponse
from django.test import AsyncClient, Client
from django.utils import timezone, translation
from django.utils.module_loading import import_string
from django.views.decorators.cache import cache_control, never_cache
from django.views.decorators.csrf import ensure_csrf_cookie
from django.views.decorators.gzip import gzip_page
from django.views.decorators.vary import vary_on_headers

from autocache_refs import bypass, cached, invalidate_all, stats
from autocache_refs.rendering import admission
from autocache_refs.rendering.page_options import MIDDLEWARE
from autocache_refs.store.redis import topology
from tests.rendering.urls import is_hit, reason, render
from tests.support.factories import PersonFactory
from tests.support.queries import queries
from tests.testapp.models import Person


def get(address, **headers):
    return Client().get(address, headers=headers)


def signed_in(name):
    client = Client(enforce_csrf_checks=True)
    client.force_login(User.objects.create(username=name))
    return client


def names(request):
    template = engines["django"].from_string("{% for each in people %}{{ each.name }}{% endfor %}")
    return TemplateResponse(request, template, {"people": Person.objects.all()})


def test_a_page_is_served_until_what_it_read_changes(any_cache, serve):
    PersonFactory(name="A")
    page = serve(names)
    miss = get(page)
    assert miss["Cache-Status"] == "autocache; fwd=miss; stored"
    with queries(0):
        hit = get(page)
    assert is_hit(hit)
    assert (hit.content, hit["Content-Type"], hit["ETag"]) == (b"A", miss["Content-Type"], miss["ETag"])
    PersonFactory(name="B")
    assert get(page).text == "AB"
    invalidate_all()
    assert not is_hit(get(page))


def test_a_local_hit_takes_one_round_trip(on_redis, serve, monkeypatch):
    cache.set("key", "value")
    page, trips, run = (
        serve(lambda request: (cache.get("key"), Person.objects.count())),
        [],
        topology.Topology.run,
    )
    get(page), get(page)
    monkeypatch.setattr(topology.Topology, "run", lambda *args: trips.append(1) or run(*args))
    assert get(page)["Cache-Status"].endswith("detail=local")
    assert len(trips) == 1
    cache.set("key", "other")
    assert "other" in get(page).text


def test_the_address_is_in_the_key(each_store, serve):
    page = serve(lambda request: request.build_absolute_uri())
    for _ in range(2):
        assert get(page).text == f"http://testserver{page}"
        assert get(page, host="localhost").text == f"http://localhost{page}"
        assert get(page + "?a=1").text == f"http://testserver{page}?a=1"
        assert Client().get(page, secure=True).text == f"https://testserver{page}"
    assert page.runs == 4


@pytest.mark.parametrize(
    "view",
    [
        lambda request: request.headers.get("x-who", "nobody"),
        lambda request: request.META.get("HTTP_X_WHO", "nobody"),
        lambda request: request.environ["HTTP_X_WHO"] if "X-Who" in request.headers else "nobody",
        lambda request: request.COOKIES.get("who", "nobody"),
    ],
)
def test_it_varies_on_what_it_read_and_on_nothing_else(each_store, serve, view):
    page = serve(view)
    for attempt in range(2):
        assert get(page, cookie=f"analytics={attempt}").text == "nobody"
        for who in "ab":
            assert (
                get(page, x_who=who, x_trace=str(attempt), cookie=f"who={who}; analytics={attempt}").text
                == who
            )
    assert page.runs == 3


def test_the_user_agent_matters_only_if_some_are_disallowed(each_store, serve, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.middleware.common.CommonMiddleware"]
    page = serve(lambda request: 1)
    assert [is_hit(get(page, user_agent=agent)) for agent in ("browser", "robot")] == [False, True]
    settings.DISALLOWED_USER_AGENTS = [re.compile("robot")]
    assert [get(page, user_agent=agent).status_code for agent in ("browser", "robot")] == [200, 403]


def test_vary_is_honoured(each_store, serve):
    page = serve(vary_on_headers("X-Device", "Cookie")(lambda request: HttpResponse()))
    get(page, x_device="phone")
    assert not is_hit(get(page, x_device="desk"))
    assert is_hit(get(page, x_device="phone", cookie="analytics=1"))


def with_cookie(request):
    response = HttpResponse()
    response.set_cookie("history", "1")
    return response


@pytest.mark.parametrize(
    ("view", "why"),
    [
        (lambda request: dict(request.META), "every META key"),
        (lambda request: {**request.META}, "every META key"),
        (lambda request: request.META.copy(), "every META key"),
        (lambda request: dict(request.headers), "every META key"),
        (lambda request: json.dumps(request.COOKIES), "every cookie"),
        (lambda request: f"{request.COOKIES}", "every cookie"),
        (lambda request: bool(request.COOKIES), "every cookie"),
        (lambda request: request.META["wsgi.input"], "no telling"),
        (lambda request: (get_token(request), request.META["CSRF_COOKIE"]), "CSRF secret"),
        (lambda request: (rotate_token(request), get_token(request)), "CSRF secret"),
        (lambda request: get_token(request)[::-1], "could not be cut out"),
        (gzip_page(lambda request: HttpResponse(get_token(request) + " " * 500)), "could not be cut out"),
        (lambda request: ((token := get_token(request)), token.upper()), "could not be cut out"),
        (
            lambda request: ((token := get_token(request)), b64encode(f"[{token}]".encode())),
            "could not be cut",
        ),
        (with_cookie, "sets a cookie"),
        (lambda request: request.session.update({"seen": 1}), "sets a cookie"),
        (lambda request: messages.info(request, "Hello"), "sets a cookie"),
        (
            lambda request: (messages.info(request, "Hi"), render("{{ messages|join:'' }}", request)),
            "messages",
        ),
        (never_cache(lambda request: HttpResponse()), "no-store"),
        (cache_control(private=True)(lambda request: HttpResponse()), "private"),
        (lambda request: StreamingHttpResponse([b""]), "stream"),
        (lambda request: get_object_or_404(Person), "404"),
        (lambda request: "x" * 2_000_000, "too large"),
        (lambda request: PersonFactory(), "wrote to a database"),
        (lambda request: cache.set("requests", 1), "wrote to Django's cache"),
    ],
)
def test_what_is_not_stored(committed, serve, view, why):
    page = serve(view)
    for _ in range(5):
        assert why in reason(get(page, accept_encoding="gzip", cookie="a=1"))
    assert page.runs == 5


def test_a_page_that_was_refused_is_tried_again(each_store, serve, clock):
    page = serve(lambda request: get_object_or_404(Person).name)
    for _ in range(4):
        assert get(page).status_code == 404
    PersonFactory()
    assert [is_hit(get(page)) for _ in range(3)] == [False, False, True]

    writing = [True]
    page = serve(lambda request: writing and Person.objects.update(age=1))
    for _ in range(4):
        get(page)
    writing.clear()
    clock.advance(admission.LONGEST_REST)
    assert [is_hit(get(page)) for _ in range(2)] == [False, True]


@pytest.mark.parametrize("engine", ["db", "cache", "cached_db", "signed_cookies", "file"])
def test_each_session_has_its_own_page(each_store, serve, settings, engine, clock, tmp_path):
    settings.SESSION_ENGINE, settings.SESSION_FILE_PATH = (
        f"django.contrib.sessions.backends.{engine}",
        tmp_path,
    )
    page = serve(lambda request: request.user)
    clients = {"ann": signed_in("ann"), "bob": signed_in("bob"), "AnonymousUser": Client()}
    for attempt in range(2):
        for name, client in clients.items():
            response = client.get(page)
            assert response.text == name
            assert is_hit(response) == (attempt == 1 and (engine != "file" or name == "AnonymousUser"))
    if engine != "signed_cookies":
        cookie = f"sessionid={clients['ann'].cookies['sessionid'].value}"
        clients["ann"].logout()
        assert get(page, cookie=cookie).text == "AnonymousUser"


def test_a_page_ends_with_its_session(each_store, serve, settings):
    settings.SESSION_COOKIE_AGE = 20
    for engine in ("db", "signed_cookies"):
        settings.SESSION_ENGINE = f"django.contrib.sessions.backends.{engine}"
        page, client = serve(lambda request: request.user), signed_in(engine)
        client.get(page)
        assert int(re.search(r"ttl=(\d+)", client.get(page)["Cache-Status"])[1]) <= 20


def test_only_a_page_that_looks_at_the_session_is_private(each_store, serve):
    public, private = serve(lambda request: "same"), serve(lambda request: request.session.session_key)
    for client in (signed_in("ann"), signed_in("bob")):
        client.get(public)
        assert client.get(private).text == client.cookies["sessionid"].value
    assert public.runs == 1


def test_with_automatic_queries(on_redis, serve, configure):
    configure(WATCH=[], MODELS={"*": {"automatic": True}})
    page, ann = serve(lambda request: f"{request.user} {request.session.get('colour')}"), signed_in("ann")
    assert ann.get(page).text == "ann None"
    signed_in("bob").get(page)
    assert is_hit(ann.get(page))
    session = ann.session
    session["colour"] = "red"
    session.save()
    assert ann.get(page).text == "ann red"
    User.objects.filter(username="ann").update(is_active=False)
    assert ann.get(page).text == "AnonymousUser red"
    assert (
        on_redis.client.keys("*django_session:r:*") != on_redis.client.keys(f"*{session.session_key}*") == []
    )


def test_a_revoked_permission(each_store, serve):
    page, client = serve(lambda request: request.user.has_perm("auth.add_user")), signed_in("ann")
    permissions = User.objects.get().user_permissions
    permissions.add(Permission.objects.get(codename="add_user"))
    assert client.get(page).text == client.get(page).text == "True"
    permissions.clear()
    assert (client.get(page).text, page.runs) == ("False", 2)


def test_messages_reach_their_visitor_alone(each_store, serve):
    page = serve(lambda request: render("{% for each in messages %}{{ each }}{% endfor %}", request))
    action, client = serve(lambda request: messages.info(request, "Saved")), Client()
    client.get(page), client.post(action)
    assert is_hit(get(page))
    assert [client.get(page).text, client.get(page).text, get(page).text] == ["Saved", "", ""]


@pytest.mark.parametrize("in_session", [False, True])
@pytest.mark.parametrize("source", ["{% csrf_token %}", "{% autocache %}{% csrf_token %}{% endautocache %}"])
def test_a_form_from_a_cached_page_submits(each_store, serve, settings, source, in_session):
    settings.CSRF_USE_SESSIONS = in_session
    page, tokens = serve(lambda request: render(source, request)), []
    visitors = [Client(enforce_csrf_checks=True) for _ in range(2)]
    for client in visitors * 3:
        response = client.get(page)
        tokens.append(re.search(r'value="(\w+)"', response.text)[1])
        assert client.post(page, {"csrfmiddlewaretoken": tokens[-1]}).status_code == 200
    assert is_hit(response)
    assert len(set(tokens)) == 6
    assert visitors[0].post(page, {"csrfmiddlewaretoken": tokens[-1]}).status_code == 403


def test_the_csrf_cookie_alone(each_store, serve, settings):
    settings.CSRF_COOKIE_HTTPONLY = True
    page = serve(ensure_csrf_cookie(lambda request: HttpResponse()))
    first, second = (get(page).cookies["csrftoken"] for _ in range(2))
    assert page.runs == 1
    assert first.value != second.value
    assert {**first, "expires": ""} == {**second, "expires": ""}


def test_a_nonce_is_made_afresh(each_store, serve):
    def view(request):
        nonce = secrets.token_urlsafe(16)
        return HttpResponse(nonce, headers={"Content-Security-Policy": f"script-src 'nonce-{nonce}'"})

    page = serve(view)
    first = get(page)
    second = get(page, if_none_match=first["ETag"])
    assert (is_hit(second), second.status_code) == (True, 200)
    assert second.text != first.text
    assert second["Content-Security-Policy"] == f"script-src 'nonce-{second.text}'"


if django.VERSION >= (6, 0):

    def test_djangos_own_nonce(each_store, serve, settings):
        settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.middleware.csp.ContentSecurityPolicyMiddleware"]
        settings.SECURE_CSP = {"script-src": [import_string("django.utils.csp.CSP").NONCE]}
        source = "{{ csp_nonce }} {% autocache %}{{ csp_nonce }}{% endautocache %}"
        page, seen = serve(lambda request: render(source, request, csp_nonce=request._csp_nonce)), set()
        for address in (page, page, page + "?fragment", page + "?fragment"):
            response = get(address)
            (nonce,) = set(response.text.split())
            assert response["Content-Security-Policy"] == f"script-src 'nonce-{nonce}'"
            seen.add(nonce)
        assert (len(seen), page.runs) == (4, 2)


def test_conditional_requests_and_head(each_store, serve, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.middleware.http.ConditionalGetMiddleware"]
    page = serve(lambda request: request.method)
    assert Client().head(page).status_code == 200
    first = get(page)
    assert first.text == "GET"
    again = get(page, if_none_match=first["ETag"])
    assert (again.status_code, is_hit(again)) == (304, True)
    assert is_hit(Client().head(page))

    form, client = serve(get_token), Client()
    etag = client.get(form)["ETag"]
    assert client.get(form, headers={"if-none-match": etag}).status_code == 304
    assert get(form, if_none_match=etag).status_code == 200  # whose copy has another visitor's token


def test_a_changed_header_changes_the_etag(each_store, serve):
    page = serve(lambda request: HttpResponse(headers={"X-Total": Person.objects.count()}))
    etag = get(page)["ETag"]
    invalidate_all()
    assert get(page, if_none_match=etag).status_code == 304
    PersonFactory()
    again = get(page, if_none_match=etag)
    assert (again.status_code, again["X-Total"]) == (200, "1")


@pytest.mark.parametrize("conditional", [False, True])
def test_a_date_is_gone_by_only_where_the_site_goes_by_it(each_store, serve, settings, conditional):
    if conditional:
        settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.middleware.http.ConditionalGetMiddleware"]
    date = "Mon, 01 Jan 2024 00:00:00 GMT"
    page = serve(lambda request: HttpResponse("feed", headers={"Last-Modified": date}))
    get(page)
    again = get(page, if_modified_since=date)
    assert (again.status_code, is_hit(again)) == (304 if conditional else 200, True)


@pytest.mark.parametrize("control", [{"max_age": 0}, {"s_maxage": 0, "max_age": 10}])
def test_a_page_with_no_lifetime(each_store, serve, control):
    page = serve(cache_control(**control)(lambda request: HttpResponse()))
    assert reason(get(page)) == "its Cache-Control gives it no lifetime"


@pytest.mark.parametrize("dumps", [json.dumps, ujson.dumps])
@pytest.mark.parametrize("visitors", [["", "who=ann", "who=bob"], ["who=ann", "who=bob", ""]])
def test_cookies_that_are_read_in_c(each_store, serve, dumps, visitors):
    page = serve(lambda request: dumps(request.COOKIES))
    for cookie in visitors * 2:
        assert json.loads(get(page, cookie=cookie).text) == ({"who": cookie[4:]} if cookie else {})


def test_meta_that_is_read_in_c(each_store, serve):
    page = serve(lambda request: ujson.dumps(request.META, default=str, reject_bytes=False))
    assert reason(get(page, x_who="ann")) == "it read every META key of the request"
    assert json.loads(get(page, x_who="bob").text)["HTTP_X_WHO"] == "bob"


def test_headers_follow_a_meta_that_is_replaced(each_store, serve):
    def view(request):
        request.META = {**request.META, "HTTP_X_WHO": "replaced"}
        return request.headers["X-Who"]

    assert get(serve(view), x_who="ann").text == "replaced"


def test_language_and_time_zone(each_store, serve, settings):
    page = serve(lambda request: f"{translation.get_language()} {timezone.get_current_timezone_name()}")
    assert get(page).text == "en-us Europe/Oslo"
    with translation.override("fr"), timezone.override("UTC"):
        assert get(page).text == "fr UTC"
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.middleware.locale.LocaleMiddleware"]
    with translation.override("en"):
        for language in ("de", "fr", "fr", "de", "fr"):
            assert get(page, accept_language=language).text.startswith(language)
    assert page.runs == 4


def test_a_function_that_finds_the_request_by_itself_is_not_stored(each_store, serve):
    current = threading.local()
    who = cached(lambda: current.request.headers["x-who"])

    def view(request):
        current.request = request
        return who()

    page = serve(view)
    assert [get(page, x_who=name).text for name in "abab"] == list("abab")
    assert page.runs == 2


def test_under_asgi(each_store, serve):
    PersonFactory(name="A")

    async def view(request):
        return f"{(await Person.objects.aget()).name} {await request.auser()} {request.headers.get('x-who')}"

    pages = (
        serve(view),
        serve(lambda request: f"{Person.objects.get().name} {request.user} {request.headers.get('x-who')}"),
    )
    ann, stranger = AsyncClient(), AsyncClient()
    ann.force_login(User.objects.create(username="ann"))
    for name in "AB":
        Person.objects.update(name=name)
        for page in pages * 2:
            assert async_to_sync(ann.get)(page).text == f"{name} ann None"
            assert async_to_sync(stranger.get)(page, headers={"x-who": "x"}).text == f"{name} AnonymousUser x"
    assert [page.runs for page in pages] == [4, 4]
    page = serve(lambda request: request.scope["headers"])
    assert "no telling" in reason(async_to_sync(stranger.get)(page))


@pytest.mark.parametrize("private", [False, True])
def test_requests_that_miss_together(each_store, serve, configure, private):
    configure(FILL_TIMEOUT=10)
    visitors, before, together = 4, stats()["coalesced_waits"], threading.Barrier(3)

    def view(request):
        if page.runs == 1:
            while stats()["coalesced_waits"] < before + visitors - 1:
                pass
        elif private:
            together.wait(5)  # which fails if they wait for each other
        return request.COOKIES["who"] if private else "all"

    def visit(number):
        try:
            return get(page, cookie=f"who={number}").text
        finally:
            connections.close_all()

    page = serve(view)
    with ThreadPoolExecutor(visitors) as pool:
        assert list(pool.map(visit, range(visitors))) == (list("0123") if private else ["all"] * visitors)
    assert page.runs == (visitors if private else 1)


def test_endless_query_strings(on_redis, serve, configure, monkeypatch):
    monkeypatch.setattr(admission, "PER_PATH", 30)
    configure(LOCAL_SIZE=100_000)
    page = serve(lambda request: "x" * 1000)
    get(page), get(page), get(page)
    statuses = [get(f"{page}?junk={number}")["Cache-Status"] for number in range(100)]
    assert sum(status.endswith("stored") for status in statuses) == 29
    assert get(page)["Cache-Status"].endswith("detail=local")
    assert [is_hit(get(page + "?wanted")) for _ in range(3)] == [False, False, True]


def test_a_deploy(each_store, serve, settings, tmp_path):
    page = serve(lambda request: TemplateResponse(request, "page.html"))
    for version in "ab":
        (tmp_path / "page.html").write_text(version)
        settings.TEMPLATES = [{**settings.TEMPLATES[0], "DIRS": [tmp_path]}]
        assert get(page).text == get(page).text == version
    assert page.runs == 2


def test_switches(each_store, serve, configure):
    page, other = serve(lambda request: 1), serve(lambda request: 2)
    get(page)
    assert Client().post(page)["Cache-Status"] == "autocache; fwd=method"
    with bypass():
        assert "off" in reason(get(page))
    configure(PAGES={"include": ["/page"], "exclude": [other]})
    assert is_hit(get(page))
    assert "PAGES" in reason(get(other))
    configure(PAGES=[other])
    assert "PAGES" in reason(get(page))
    configure(PAGES={}, ENABLED=False)
    assert "off" in reason(get(page))
    configure(PAGES={"include": "blog"})
    with pytest.raises(ImproperlyConfigured, match="include"):
        get(page)


def test_a_dead_redis(own_redis, serve):
    page = serve(names)
    get(page), get(page)
    own_redis.kill()
    PersonFactory(name="A")
    assert (get(page).text, reason(get(page))) == ("A", "the cache could not be used")


def test_in_the_wrong_place(each_store, serve, settings):
    def errors():
        return [each.id for each in checks.run_checks(tags=[checks.Tags.caches]) if each.id.endswith("E040")]

    assert errors() == []
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[1:], MIDDLEWARE]
    assert len(errors()) == 4
    assert "other middleware" in reason(get(serve(lambda request: request.user)))
