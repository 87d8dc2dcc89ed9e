"""Under a real ASGI server, see tier/test_coherence.py."""

import asyncio
import threading

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.db import transaction

from autocache_refs import scope
from autocache_refs.store.stores import store_for
from tests.support.factories import BookFactory
from tests.support.queries import queries
from tests.testapp.models import Note, Person, Tracked


def finish_without_suspending(coroutine):
    """Reaching another thread takes a suspension."""
    with pytest.raises(StopIteration) as stop:
        coroutine.send(None)
    return stop.value.value


def reads(person):
    return [
        Person.cache.aget(person.pk),
        Person.cache.aget(email=person.email),
        Person.cache.aget_many([person.pk]),
        Person.cache.arelated(person, "books"),
        Person.cache.aprefetch([Person(pk=person.pk)], "books__author"),
    ]


def test_answers_and_errors(each_store):
    book = BookFactory()
    person, tracked = book.author, Tracked.objects.create()
    note = Note.objects.create(person=person)

    async def main():
        for _ in range(2):
            assert await asyncio.gather(*reads(person)) == [
                person,
                person,
                {person.pk: person},
                [book],
                [person],
            ]
            assert (await Note.cache.aget(note.pk), await Tracked.cache.aget(tracked.pk)) == (note, tracked)
            with pytest.raises(Person.DoesNotExist):
                await Person.cache.aget(10**9)
        (found,) = await Person.cache.aprefetch(Person.objects.all(), "books")
        assert list(found.books.all()) == [book]
        assert await Person.cache.aget_many(Person.objects.values_list("pk", flat=True)) == {
            person.pk: person
        }
        await Person.objects.aupdate(age=1)
        assert (await Person.cache.aget(person.pk)).age == 1

    with scope():
        async_to_sync(main)()


def test_a_local_hit_needs_no_thread_and_no_io_happens_on_the_loop(on_redis, configure, monkeypatch):
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "1")  # so that Django's own guard is no help
    configure(LOCAL_MAX_LAG=60, RECOVERY_INTERVAL=60)
    person, threads, store = BookFactory().author, set(), store_for("default")
    run = store._run
    store._run = lambda *args, **kwargs: (threads.add(threading.current_thread()), run(*args, **kwargs))[1]

    async def main():
        with scope():
            for _ in range(2):
                expected = [await read for read in reads(person)]
            assert [finish_without_suspending(read) for read in reads(person)] == expected
        assert [await read for read in reads(person)] == expected
        assert threads and threading.current_thread() not in threads

    async_to_sync(main)()


def test_async_code_inside_a_transaction_sees_its_writes(on_redis):
    person = BookFactory().author

    async def main():
        await sync_to_async(Person.objects.update)(age=1)
        return (await Person.cache.aget(person.pk)).age

    with scope(), transaction.atomic():
        Person.cache.get(person.pk)
        assert async_to_sync(main)() == 1


local = threading.local()


class ThreadRouter:
    def db_for_read(self, model, **hints):
        return getattr(local, "alias", "default")

    db_for_write = db_for_read


def thread_key(key, prefix, version):
    return f"{getattr(local, 'alias', 'default')}:{prefix}:{key}"


def test_a_router_is_asked_on_the_thread_that_the_orm_would_use(on_redis, settings, monkeypatch):
    settings.DATABASE_ROUTERS = [ThreadRouter()]
    for alias in ("default", "other"):
        Person.objects.using(alias).create(pk=1, name=alias)

    async def names():
        with scope():
            return {(await Person.cache.aget(1)).name for _ in range(3)}

    for alias in ("default", "other"):
        monkeypatch.setattr(local, "alias", alias, raising=False)
        assert async_to_sync(names)() == {alias}


def test_so_is_a_key_function(on_redis, settings, monkeypatch):
    settings.CACHES = {
        alias: {**each, "KEY_FUNCTION": f"{__name__}.thread_key"} for alias, each in settings.CACHES.items()
    }
    person = BookFactory().author

    async def read():
        with scope():
            await Person.cache.aget(person.pk), await Person.cache.aget(person.pk)

    for alias in ("default", "other"):
        monkeypatch.setattr(local, "alias", alias, raising=False)
        with queries(1):
            async_to_sync(read)()
