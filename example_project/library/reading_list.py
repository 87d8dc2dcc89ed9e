"""Something of each visitor's own, kept in the session. It needs no care for the sake of the page cache."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.http import require_POST

from example_project.library.models import Book
from example_project.library.views import cached_or_404


@require_POST
def toggle(request: HttpRequest, slug: str) -> HttpResponse:
    book = cached_or_404(Book, slug)
    listed = set(request.session.get("reading_list", ())) ^ {book.pk}
    request.session["reading_list"] = sorted(listed)
    messages.success(request, f"{book.title} is {'on' if book.pk in listed else 'off'} your reading list.")
    return redirect(book)
