"""What visitors and editors do."""

from datetime import date

from django.contrib.auth.models import Group, User
from django.db import transaction
from wagtail.models import Page

from benchmarks.sites.bakery import models as m
from benchmarks.sites.bakery.content import publish
from benchmarks.sites.filler import EMAIL, PASSWORD, Filler

PAGES = {
    "home": "/",
    "breads": "/breads/",
    "bread": "/breads/bread-20/",
    "blog": "/blog/",
    "post": "/blog/post-14/",
    "location": "/locations/shop-1/",
    "search": "/search/?query=walnut",
    "form": "/contact/",
}
SIGN_IN = "/login/", {"username": EMAIL, "password": PASSWORD}
# The search page counts its searches.
COUNTED_PAGES = ["search"]
COUNT_SQL = "SELECT COALESCE(SUM(hits), 0) FROM wagtailsearchpromotions_querydailyhits"


def _revise(model, slug, **values):
    page = model.objects.get(slug=slug)
    for name, value in values.items():
        setattr(page, name, value)
    publish(page)


def edit_bread(fill):
    _revise(m.BreadPage, f"bread-{fill.randrange(24)}", title=fill.title())


def edit_post(fill):
    _revise(m.PostPage, f"post-{fill.randrange(16)}", title=fill.title())


def edit_person(fill):
    person = m.Person.objects.get(name=f"Baker {fill.randrange(5)}")
    person.job = fill.words(2)
    person.save()


def edit_location(fill):
    _revise(m.LocationPage, f"shop-{fill.randrange(4)}", address=fill.title())


EDITS = [edit_bread, edit_post, edit_person, edit_location]


def publish_a_new_title():
    _revise(m.BreadPage, "bread-20", title="Walnut loaf, revised")


def add_a_page_to_the_menu():
    page = m.StandardPage(title="Apprentices", slug="apprentices", show_in_menus=True)
    Page.objects.get(slug="about").add_child(instance=page)
    publish(page)


def publish_a_new_post():
    post = m.PostPage(title="Walnut season", slug="season", date=date(2025, 1, 1), live=False)
    post.introduction = Filler(2).text()
    Page.objects.get(slug="blog").add_child(instance=post)
    publish(post)


def unpublish_a_page():
    m.BreadPage.objects.get(slug="bread-22").unpublish()


def rename_a_snippet():
    country = m.BreadPage.objects.get(slug="bread-20").origin
    country.name = "Far away"
    country.save()


def change_tags_and_ingredients():
    with transaction.atomic():
        post = m.PostPage.objects.get(slug="post-14")
        post.tags.set(["starters"])
        publish(post)
        _revise(m.BreadPage, "bread-20", ingredients=list(m.Ingredient.objects.all()[:2]))


def update_in_bulk():
    m.OpeningHours.objects.filter(day="Sunday").update(closes="12:00")


def change_a_setting():
    contact = m.Contact.load()
    contact.telephone = "555 0199"
    contact.save()


def move_a_page():
    Page.objects.get(slug="shop-3").move(Page.objects.get(slug="about"), pos="last-child")


def delete_an_image():
    m.PostPage.objects.get(slug="post-14").image.delete()


def rename_the_member():
    user = User.objects.get(username=EMAIL)
    user.first_name = "Renamed"
    user.save()


def revoke_a_permission():
    Group.objects.get(name="Bread club").permissions.clear()


CHANGES = [
    publish_a_new_title,
    add_a_page_to_the_menu,
    publish_a_new_post,
    unpublish_a_page,
    rename_a_snippet,
    change_tags_and_ingredients,
    update_in_bulk,
    change_a_setting,
    move_a_page,
    delete_an_image,
    rename_the_member,
    revoke_a_permission,
]
