import asyncio
import threading

from debug_toolbar.toolbar import debug_toolbar_urls
from django.contrib import admin
from django.db.models import Q
from django.http import HttpResponse, JsonResponse
from django.urls import include, path
from prometheus_client import REGISTRY, generate_latest

from autocache_refs.prometheus import AutocacheCollector
from autocache_refs.support.counters import observers
from tests.support.tenants import as_tenant
from tests.testapp.models import Person, Publisher

REGISTRY.register(AutocacheCollector())

# Three requests meet before their reads and after them, so all the reads happen while all are under way.
threads, tasks = threading.Barrier(3, timeout=20), asyncio.Barrier(3)


def page():
    return HttpResponse("<html><body></body></html>")


def people(request):
    for pks in request.GET.getlist("pks"):
        Person.cache.get_many(map(int, pks.split(",")))
    return page()


def crowd(request):
    Person.cache.get_many(range(1, 1004))
    return page()


def for_tenant(request):
    with as_tenant(request.GET["tenant"]):
        Person.cache.get_many([1])
    return page()


def in_threads(request, pk):
    threads.wait()
    Person.cache.get(pk)
    Person.cache.get(pk)
    threads.wait()
    return page()


async def in_tasks(request, pk):
    await asyncio.wait_for(tasks.wait(), 20)
    await Person.cache.aget(pk)
    await asyncio.create_task(Person.cache.aget(pk))
    await asyncio.wait_for(tasks.wait(), 20)
    return page()


def by_objects(request):
    for name in request.GET.getlist("name"):
        list(Person.objects.filter(name=name)[:7])
    Person.objects.filter(pk__in=[987654]).count(), Person.objects.filter(pk__in=[1, 2, 987654]).count()
    list(Person.objects.order_by("?")), list(Publisher.objects.filter(name="secret"))
    assert Q(age__gt=0).check({"age": 1})  # a query with no model
    return page()


def birthday(request):
    Person.objects.update(age=1)
    return page()


def broken(request):
    raise ValueError("on purpose")


views = [
    path("people/", people),
    path("objects/", by_objects),
    path("crowd/", crowd),
    path("tenant/", for_tenant),
    path("threads/<int:pk>/", in_threads),
    path("tasks/<int:pk>/", in_tasks),
    path("birthday/", birthday),
    path("broken/", broken),
    path("observers/", lambda request: JsonResponse({"count": len(observers)})),
]
urlpatterns = [
    path("admin/", admin.site.urls),
    path("metrics", lambda request: HttpResponse(generate_latest())),
    path("watched/", include(views)),
    path("plain/", include(views)),
    *debug_toolbar_urls(),
]
