from django.core.paginator import Paginator
from django.db import models
from modelcluster.contrib.taggit import ClusterTaggableManager
from modelcluster.fields import ParentalKey, ParentalManyToManyField
from taggit.models import Tag, TaggedItemBase
from wagtail import blocks
from wagtail.contrib.forms.models import AbstractForm, AbstractFormField
from wagtail.contrib.settings.models import BaseGenericSetting, BaseSiteSetting, register_setting
from wagtail.fields import RichTextField, StreamField
from wagtail.images.blocks import ImageChooserBlock
from wagtail.models import Orderable, Page
from wagtail.search import index
from wagtail.snippets.blocks import SnippetChooserBlock
from wagtail.snippets.models import register_snippet


def optional(model):
    return models.ForeignKey(model, models.SET_NULL, null=True, blank=True, related_name="+")


class Named(models.Model):
    name = models.CharField(max_length=100)

    class Meta:
        abstract = True
        ordering = ["name", "pk"]

    def __str__(self):
        return self.name


@register_snippet
class Country(Named):
    pass


@register_snippet
class Ingredient(Named):
    pass


@register_snippet
class Person(Named):
    job = models.CharField(max_length=100)
    portrait = optional("wagtailimages.Image")


@register_snippet
class Footer(Named):
    text = RichTextField()


@register_setting
class Contact(BaseGenericSetting):
    telephone = models.CharField(max_length=30, blank=True)


@register_setting
class Branding(BaseSiteSetting):
    suffix = models.CharField(max_length=100, blank=True)


class Figure(blocks.StructBlock):
    image = ImageChooserBlock()
    caption = blocks.CharBlock()

    class Meta:
        template = "bakery/blocks/figure.html"


class Quote(blocks.StructBlock):
    text = blocks.TextBlock()
    speaker = SnippetChooserBlock(Person)

    class Meta:
        template = "bakery/blocks/quote.html"


class Body(blocks.StreamBlock):
    heading = blocks.CharBlock(template="bakery/blocks/heading.html")
    paragraph = blocks.RichTextBlock()
    figure = Figure()
    quote = Quote()
    see_also = blocks.ListBlock(blocks.PageChooserBlock(), template="bakery/blocks/links.html")


class Article(Page):
    introduction = models.TextField(blank=True)
    image = optional("wagtailimages.Image")
    body = StreamField(Body(), blank=True)

    search_fields = [*Page.search_fields, index.SearchField("introduction")]

    class Meta:
        abstract = True


class StandardPage(Article):
    template = "bakery/article.html"


class HomePage(Article):
    def sections(self):
        return [(each, each.get_children().live().specific()[:3]) for each in self.featured()]

    def featured(self):
        return [each.section for each in self.features.select_related("section")]


class Feature(Orderable):
    page = ParentalKey(HomePage, related_name="features")
    section = models.ForeignKey(Page, models.CASCADE, related_name="+")


class BreadPage(Article):
    origin = optional(Country)
    ingredients = ParentalManyToManyField(Ingredient, blank=True)


class BreadIndexPage(Article):
    def get_context(self, request):
        breads = BreadPage.objects.live().child_of(self).order_by("-first_published_at")
        return super().get_context(request) | {
            "breads": Paginator(breads, 9).get_page(request.GET.get("page"))
        }


class PostTag(TaggedItemBase):
    content_object = ParentalKey("PostPage", related_name="tagged_items")


class PostPage(Article):
    date = models.DateField()
    tags = ClusterTaggableManager(through=PostTag, blank=True)

    def authors(self):
        return [each.person for each in self.bylines.select_related("person")]


class Byline(Orderable):
    page = ParentalKey(PostPage, related_name="bylines")
    person = models.ForeignKey(Person, models.CASCADE, related_name="+")


class BlogPage(Article):
    def get_context(self, request):
        posts = PostPage.objects.live().child_of(self).order_by("-date", "pk")
        if tag := request.GET.get("tag"):
            posts = posts.filter(tags__slug=tag)
        return super().get_context(request) | {
            "posts": Paginator(posts, 6).get_page(request.GET.get("page")),
            "tags": Tag.objects.filter(bakery_posttag_items__isnull=False).distinct().order_by("name"),
        }


class LocationPage(Article):
    address = models.TextField()


class OpeningHours(Orderable):
    page = ParentalKey(LocationPage, related_name="hours")
    day = models.CharField(max_length=10)
    opens = models.TimeField()
    closes = models.TimeField()


class FormPage(AbstractForm):
    body = StreamField(Body(), blank=True)


class FormField(AbstractFormField):
    page = ParentalKey(FormPage, related_name="form_fields")
