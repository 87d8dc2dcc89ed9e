"""A page that knows nothing of the cache. Its queries are cached because the models are automatic."""

from django.db.models import Count, Max, Min, Sum
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, render

from example_project.library.models import Book, Language, Library


def figures(request: HttpRequest) -> HttpResponse:
    context = {
        "library": get_object_or_404(Library, slug=Library.SLUG),
        "totals": Book.objects.aggregate(
            books=Count("id"), copies=Sum("copies", default=0), first=Min("year"), last=Max("year")
        ),
        # The template goes on to ask for each language's first and last book.
        "languages": Language.objects.annotate(size=Count("books"))
        .filter(size__gt=0)
        .order_by("-size", "name"),
    }
    return render(request, "library/figures.html", context)
