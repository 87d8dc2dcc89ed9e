from django import template
from wagtail.models import Site

from benchmarks.sites.bakery.models import Footer

register = template.Library()


@register.simple_tag(takes_context=True)
def main_menu(context):
    root = Site.find_for_request(context["request"]).root_page
    return [(item, item.get_children().live().in_menu()) for item in root.get_children().live().in_menu()]


@register.simple_tag
def breadcrumbs(page):
    return page.get_ancestors(inclusive=True).filter(depth__gt=1) if page and page.depth > 2 else []


@register.simple_tag
def footer():
    return Footer.objects.first()
