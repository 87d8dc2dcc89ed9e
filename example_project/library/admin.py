"""A plain admin: nothing here knows about the cache, and every edit still shows at once."""

from typing import Any

from django.contrib import admin
from django.db.models import F, QuerySet
from django.http import HttpRequest

from example_project.library.models import Book, Credit, Language, Library, Person, Subject

admin.site.site_header = admin.site.site_title = "Library admin"
admin.site.register(Language)


@admin.register(Library)
class LibraryAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    """The site shows exactly one."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Library | None = None) -> bool:
        return False


class HoldingAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    """Puts new rows in the one library, without asking."""

    exclude = ["library"]

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        obj.library = Library.objects.get(slug=Library.SLUG)
        super().save_model(request, obj, form, change)


@admin.register(Subject)
class SubjectAdmin(HoldingAdmin):
    prepopulated_fields = {"slug": ["name"]}


@admin.register(Person)
class PersonAdmin(HoldingAdmin):
    list_display = ["name", "born", "died"]
    prepopulated_fields = {"slug": ["name"]}
    search_fields = ["name"]


class CreditInline(admin.TabularInline):  # type: ignore[type-arg]
    model = Credit
    extra = 1


@admin.register(Book)
class BookAdmin(HoldingAdmin):
    actions = ["add_a_copy"]
    filter_horizontal = ["subjects"]
    inlines = [CreditInline]
    list_display = ["title", "author", "year", "copies"]
    list_filter = ["subjects", "language"]
    prepopulated_fields = {"slug": ["title"]}
    search_fields = ["title", "author__name"]

    @admin.action(description="Add a copy of each selected book", permissions=["change"])
    def add_a_copy(self, request: HttpRequest, books: QuerySet[Book]) -> None:
        self.message_user(request, f"Copies added: {books.update(copies=F('copies') + 1)}.")
