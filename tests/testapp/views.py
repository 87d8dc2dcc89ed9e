import asyncio

from django.http import JsonResponse

from autocache_refs import stats
from autocache_refs.support.scopes import current_scope
from tests.testapp.models import Person


def person(request, pk):
    found = Person.cache.get(pk)
    return JsonResponse({"age": found.age, "books": len(found.cache.books), "local": stats()["local_hits"]})


async def person_async(request, pk):
    found = await Person.cache.aget(pk)
    books, many = await asyncio.gather(Person.cache.arelated(found, "books"), Person.cache.aget_many([pk]))
    return JsonResponse(
        {
            "age": min(found.age, many[pk].age),
            "books": len(books),
            "local": stats()["local_hits"],
            "scoped": current_scope.get() is not None,
        }
    )


def me(request):
    return JsonResponse({"user": request.user.get_username()})
