"""Each test adds its own views."""

import inspect

from django.http import HttpResponse
from django.http.response import HttpResponseBase
from django.template import engines

urlpatterns = []


class Address(str):
    runs = 0


def counted(view, address):
    """A view may return anything in place of a response."""

    def respond(result):
        return result if isinstance(result, HttpResponseBase) else HttpResponse(str(result))

    def sync_view(request):
        address.runs += 1
        return respond(view(request))

    async def async_view(request):
        address.runs += 1
        return respond(await view(request))

    return async_view if inspect.iscoroutinefunction(view) else sync_view


def render(source, request=None, **context):
    return engines["django"].from_string("{% load autocache %}" + source).render(context, request)


def is_hit(response):
    return response["Cache-Status"].startswith("autocache; hit")


def reason(response):
    assert "stored" not in response["Cache-Status"]
    assert not is_hit(response)
    return response["Cache-Status"].partition('detail="')[2][:-1]
