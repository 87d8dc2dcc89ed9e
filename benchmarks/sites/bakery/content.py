"""What the site holds."""

from datetime import date, time, timedelta

from django.contrib.auth.models import Group, Permission, User
from wagtail.images.models import Image
from wagtail.models import Collection, Locale, Page, Site
from wagtail.rich_text import RichText

from benchmarks.sites.bakery import models as m
from benchmarks.sites.filler import EMAIL, PASSWORD, Filler

DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def publish(page):
    page.save_revision().publish()


def generate():
    fill = Filler(1)
    Locale.objects.create(language_code="en")
    Collection.add_root(name="Root")
    images = [Image.objects.create(title=fill.title(), file=fill.picture(f"photo-{n}")) for n in range(30)]
    countries = [m.Country.objects.create(name=fill.words(2).title()) for _ in range(10)]
    ingredients = [m.Ingredient.objects.create(name=fill.words(2)) for _ in range(25)]
    people = [
        m.Person.objects.create(name=f"Baker {n}", job=fill.words(2), portrait=images[n]) for n in range(5)
    ]
    pages = []

    def body():
        stream = [
            ("heading", fill.title()),
            ("paragraph", RichText(f"<p>{fill.text(6)}</p>")),
            ("figure", {"image": fill.choice(images), "caption": fill.title()}),
            ("quote", {"text": fill.text(1), "speaker": fill.choice(people)}),
        ]
        if len(pages) > 3:
            link = f'<a linktype="page" id="{fill.choice(pages).pk}">{fill.words(2)}</a>'
            stream += [("paragraph", RichText(f"<p>{fill.text(4)} {link}</p>"))]
            stream += [("see_also", fill.sample(pages, 3))]
        return stream

    def add(parent, model, slug, **fields):
        if issubclass(model, m.Article):
            fields |= {"introduction": fill.text(2), "image": fill.choice(images)}
        page = model(**{"title": fill.title(), "slug": slug, "body": body(), **fields})
        parent.add_child(instance=page)
        publish(page)
        pages.append(page)
        return page

    def section(model, slug, **fields):
        return add(home, model, slug, title=slug.title(), show_in_menus=True, **fields)

    home = add(Page.add_root(title="Root", slug="root"), m.HomePage, "home", title="Home")
    site = Site.objects.create(hostname="127.0.0.1", root_page=home, is_default_site=True, site_name="Bakery")
    breads, blog = section(m.BreadIndexPage, "breads"), section(m.BlogPage, "blog")
    locations, about = section(m.StandardPage, "locations"), section(m.StandardPage, "about")
    questions = {"Name": "singleline", "Email": "email", "Subject": "dropdown", "Message": "multiline"}
    fields = [
        m.FormField(label=label, field_type=kind, choices="Orders,Jobs,Other", sort_order=n)
        for n, (label, kind) in enumerate(questions.items())
    ]
    section(m.FormPage, "contact", form_fields=fields)
    for n in range(24):
        recipe = fill.sample(ingredients, 5)
        add(breads, m.BreadPage, f"bread-{n}", origin=fill.choice(countries), ingredients=recipe)
    for n in range(16):
        bylines = [m.Byline(person=each, sort_order=i) for i, each in enumerate(fill.sample(people, 2))]
        post = add(blog, m.PostPage, f"post-{n}", date=date(2024, 1, 1) + timedelta(9 * n), bylines=bylines)
        post.tags.add(*fill.sample(["yeast", "rye", "ovens", "flour", "travel", "recipes"], 2))
        publish(post)
    for n in range(4):
        hours = [
            m.OpeningHours(day=day, opens=time(7), closes=time(17), sort_order=i)
            for i, day in enumerate(DAYS)
        ]
        add(locations, m.LocationPage, f"shop-{n}", address=fill.title(), hours=hours, show_in_menus=True)
    for n in range(3):
        add(about, m.StandardPage, f"story-{n}", show_in_menus=True)
    home = m.HomePage.objects.get()
    home.features = [
        m.Feature(section=each, sort_order=n) for n, each in enumerate((breads, blog, locations))
    ]
    publish(home)

    m.Footer.objects.create(name="Footer", text=f"<p>{fill.text(1)}</p>")
    m.Contact.objects.create(telephone="555 0100")
    m.Branding.objects.create(site=site, suffix="The Bakery")
    club = Group.objects.create(name="Bread club")
    club.permissions.add(Permission.objects.get(codename="view_ingredient"))
    User.objects.create_user(EMAIL, EMAIL, PASSWORD, first_name="Member").groups.add(club)
