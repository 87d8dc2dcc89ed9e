"""Every read here goes through a controller, so a warm page makes no query."""

from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render

from example_project.library.models import Book, Library, Person, Subject


def cached_or_404(model: Any, slug: str) -> Any:
    try:
        return model.cache.get(slug=slug)
    except ObjectDoesNotExist:
        raise Http404(f"No {model._meta.verbose_name} is called {slug!r}.") from None


def the_library() -> Library:
    try:
        return Library.cache.get(slug=Library.SLUG)
    except Library.DoesNotExist:
        raise Http404("The library is empty. Run `manage.py seed_library`.") from None


def books(request: HttpRequest, slug: str | None = None) -> HttpResponse:
    library = the_library()
    subject = cached_or_404(Subject, slug) if slug else None
    context = {
        "library": library,
        "subject": subject,
        "subjects": library.cache.subjects,
        # One batch for all the authors, where `book.author` alone would look each one up.
        "books": Book.cache.prefetch((subject or library).cache.books, "author"),
    }
    return render(request, "library/books.html", context)


def book(request: HttpRequest, slug: str) -> HttpResponse:
    context = {"library": the_library(), "book": cached_or_404(Book, slug)}
    return render(request, "library/book.html", context)


def people(request: HttpRequest) -> HttpResponse:
    library = the_library()
    everyone = Person.cache.prefetch(library.cache.people, "books", "contributions")
    return render(request, "library/people.html", {"library": library, "people": everyone})


def person(request: HttpRequest, slug: str) -> HttpResponse:
    context = {"library": the_library(), "person": cached_or_404(Person, slug)}
    return render(request, "library/person.html", context)


def authorship(request: HttpRequest) -> HttpResponse:
    library = the_library()
    credited = Book.cache.prefetch(library.cache.books, "author", "credits__person")
    return render(request, "library/authorship.html", {"library": library, "books": credited})
