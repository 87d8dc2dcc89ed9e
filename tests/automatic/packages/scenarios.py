"""Each scenario yields its automatic reads and its explicit ones, and then yields once after each write."""

import re

from django.contrib.auth.models import User
from django.test import Client
from django.utils import translation
from safedelete.models import HARD_DELETE
from taggit.models import Tag

from autocache_refs import bypass
from tests.automatic.packages.models import (
    Chair,
    Guide,
    Lamp,
    Line,
    Notice,
    Order,
    Post,
    Product,
    Review,
    Shop,
)
from tests.support.oracle import outcome
from tests.support.queries import queries

# The admin shows a form inside a transaction, which on SQLite has a snapshot.
NEED_NOT_HIT = {"change form"}


def problems_with(scenario, automatic):
    steps = scenario(Shop.objects.create(name="shop"))
    reads, problems, before, number = next(steps)[not automatic], [], None, 0
    while True:
        answers = {}
        for name, read in reads.items():
            for language in ("en", "fr"):
                with translation.override(language):
                    with bypass():
                        expected = answers[name, language] = outcome(read)
                    first = outcome(read)
                    with queries() as seen:
                        second = outcome(read)
                where = f"{name} in {language} after write {number}"
                problems += [
                    f"{where} is {each}, not {expected}" for each in (first, second) if each != expected
                ]
                if seen and name not in NEED_NOT_HIT:
                    problems.append(f"{where} is no hit: {seen[0]}")
        if answers == before:
            problems.append(f"write {number} changed nothing")
        before, number = answers, number + 1
        if next(steps, StopIteration) is StopIteration:
            return problems


def prefetched(model, pk, *lookups):
    return model.cache.prefetch([model.cache.get(pk)], *lookups)[0]


def polymorphic(shop):
    lamp, chair = Lamp.objects.create(shop=shop, name="lamp"), Chair.objects.create(shop=shop, name="chair")
    review, pks = Review.objects.create(product=lamp), [lamp.pk, chair.pk]
    yield (
        {
            "get": lambda: Product.objects.get(pk=pks[0]),
            "all": lambda: list(Product.objects.all()),
            "instance_of": lambda: list(Product.objects.instance_of(Chair)),
            "a subclass's field": lambda: list(Product.objects.filter(Lamp___watts__gt=5)),
            "non_polymorphic": lambda: list(Product.objects.non_polymorphic()),
            "children": lambda: list(shop.products.all()),
            "key": lambda: Review.objects.get(pk=review.pk).product,
            "prefetch": lambda: list(
                Shop.objects.prefetch_related("products").get(pk=shop.pk).products.all()
            ),
        },
        {
            "get": lambda: Product.cache.get(pks[0]),
            "get of a subclass": lambda: Lamp.cache.get(pks[0]),
            "get_many": lambda: Product.cache.get_many(pks),
            "filter": lambda: list(Product.cache.filter(shop=shop)),
            "children": lambda: shop.cache.products,
            "key": lambda: Review.cache.get(review.pk).cache.product,
            "parent": lambda: chair.cache.shop,
            "prefetch": lambda: list(prefetched(Shop, shop.pk, "products").products.all()),
            "prefetch of a key": lambda: prefetched(Review, review.pk, "product").product,
        },
    )
    lamp.watts = 60
    yield lamp.save()
    yield Chair.objects.update(legs=3)
    yield Product.objects.filter(pk=lamp.pk).update(name="light")
    yield Chair.objects.create(shop=shop)
    yield lamp.delete()


def parler(shop):
    guide = Guide.objects.language("en").create(shop=shop, title="Hello")
    pk = guide.pk

    def titles(guides):
        return [each.safe_translation_getter("title", any_language=True) for each in guides]

    yield (
        {
            "get": lambda: titles([Guide.objects.get(pk=pk)]),
            "translated": lambda: titles(Guide.objects.translated(title="Bonjour")),
            "active": lambda: titles(Guide.objects.active_translations().distinct()),
            "children": lambda: titles(shop.guides.all()),
            "prefetch": lambda: titles(Guide.objects.prefetch_related("translations")),
        },
        {
            "get": lambda: Guide.cache.get(pk).get_current_language(),
            "get_many": lambda: [each.get_current_language() for each in Guide.cache.get_many([pk]).values()],
            "translations": lambda: sorted(each.title for each in Guide.cache.get(pk).cache.translations),
            "children": lambda: [(each.pk, each.get_current_language()) for each in shop.cache.guides],
            "translated": lambda: [each.pk for each in Guide.cache.all().translated(title="Bonjour")],
            "prefetch": lambda: titles(prefetched(Shop, shop.pk, "guides__translations").guides.all()),
        },
    )
    guide.set_current_language("fr")
    guide.title = "Bonjour"
    yield guide.save()
    yield guide.translations.filter(language_code="en").update(title="Hi")
    yield guide.delete_translation("fr")
    yield Guide.objects.language("fr").create(shop=shop, title="Salut")
    yield guide.delete()


def modeltranslation(shop):
    first = Notice.objects.create(shop=shop, text_en="a", text_fr="z")
    pks = [first.pk, Notice.objects.create(shop=shop, text_en="b", text_fr="y").pk]

    def texts(notices):
        return [[each, each.text] for each in notices]

    yield (
        {
            "get": lambda: texts([Notice.objects.get(pk=pks[0])]),
            "filter": lambda: texts(Notice.objects.filter(text="z")),
            "order": lambda: texts(Notice.objects.all()),
            "values": lambda: list(Notice.objects.values("text")),
            "children": lambda: texts(shop.notices.all()),
        },
        {
            "get": lambda: texts([Notice.cache.get(pks[0])]),
            "get_many": lambda: sorted(each.text for each in Notice.cache.get_many(pks).values()),
            "filter": lambda: texts(Notice.cache.filter(text="z")),
            "children": lambda: texts(shop.cache.notices),
            "prefetch": lambda: texts(prefetched(Shop, shop.pk, "notices").notices.all()),
        },
    )
    with translation.override("fr"):
        Notice.objects.filter(pk=first.pk).update(text="x")
    yield
    first.text_en = "c"
    yield first.save()
    yield Notice.objects.create(shop=shop, text_en="0")
    yield first.delete()


def safedelete(shop):
    order = Order.objects.create(shop=shop)
    line, pks = Line.objects.create(order=order), [order.pk, Order.objects.create(shop=shop).pk]
    yield (
        {
            "get": lambda: Order.objects.get(pk=pks[0]),
            "count": lambda: Order.objects.count(),
            "with the deleted": lambda: list(Order.all_objects.all()),
            "the deleted": lambda: list(Order.deleted_objects.all()),
            "children": lambda: list(shop.orders.all()),
            "key": lambda: Line.all_objects.get(pk=line.pk).order,
            "prefetch": lambda: list(Shop.objects.prefetch_related("orders").get(pk=shop.pk).orders.all()),
        },
        {
            "get": lambda: Order.cache.get(pks[0]),
            "get_many": lambda: Order.cache.get_many(pks),
            "count": lambda: Order.cache.all().count(),
            "filter": lambda: list(Order.cache.filter(total=0)),
            "children": lambda: shop.cache.orders,
            "key": lambda: line.cache.order,
            "prefetch": lambda: [
                list(each.lines.all()) for each in prefetched(Shop, shop.pk, "orders__lines").orders.all()
            ],
        },
    )
    yield order.delete()
    yield order.undelete()
    yield Order.objects.filter(pk=pks[1]).update(total=5)
    yield Order.objects.filter(pk=pks[1]).delete()
    yield order.delete(force_policy=HARD_DELETE)


def taggit(shop):
    post, other = (Post.objects.create(shop=shop, title=title) for title in "ab")
    post.tags.add("red", "green")
    yield (
        {
            "tags": lambda: list(post.tags.all()),
            "names": lambda: list(post.tags.names()),
            "filter": lambda: list(Post.objects.filter(tags__name__in=["red", "blue"]).distinct()),
            "most common": lambda: sorted((each.name, each.num_times) for each in Post.tags.most_common()),
            "similar": lambda: post.tags.similar_objects(),
            "prefetch": lambda: [list(each.tags.all()) for each in Post.objects.prefetch_related("tags")],
        },
        {
            "get": lambda: Post.cache.get(post.pk),
            "get_many": lambda: Post.cache.get_many([post.pk, other.pk]),
            "tags": lambda: post.cache.tags,
            "filter": lambda: list(Post.cache.filter(tags__name="red")),
            "prefetch": lambda: [
                list(each.tags.all()) for each in prefetched(Shop, shop.pk, "posts__tags").posts.all()
            ],
        },
    )
    yield other.tags.add("red")
    yield post.tags.set(["red", "blue"])
    yield Tag.objects.filter(name="blue").update(name="navy")
    yield post.tags.remove("red")
    yield Tag.objects.filter(name="navy").delete()
    yield other.tags.clear()


def rest_framework(shop):
    Post.objects.all().delete()
    client, post = Client(), Post.objects.create(shop=shop, title="a")
    url = f"/posts/{post.pk}/"

    def send(method, path, **data):
        response = getattr(client, method)(path, data, content_type="application/json")
        assert response.status_code < 300, response.content

    reads = {path: lambda path=path: client.get(path).json() for path in ("/posts/", "/posts/?page=2", url)}
    yield reads, reads
    yield send("patch", url, title="b", tags=["red"])
    for title in "cd":
        yield send("post", "/posts/", title=title, shop=shop.pk, tags=[title])
    yield Shop.objects.filter(pk=shop.pk).update(name="renamed")
    yield send("delete", url)


def admin(shop):
    client, post = Client(), Post.objects.create(shop=shop, title="first")
    user, posts = User.objects.create_superuser("ann"), "/admin/packages/post/"
    client.force_login(user)

    def page(path):
        response = client.get(path)
        return response.status_code, re.sub(r'value="\w{64}"', "", response.text)

    def send(path, **data):
        assert client.post(path, data).status_code == 302
        client.get(posts)  # which shows the message

    reads = {
        "list": lambda: page(posts),
        "search": lambda: page(f"{posts}?q=second"),
        "change form": lambda: page(f"{posts}{post.pk}/change/"),
    }
    yield {**reads, "index": lambda: page("/admin/")}, reads
    yield send(f"{posts}{post.pk}/change/", title="second", shop=shop.pk, tags="red")
    yield Shop.objects.filter(pk=shop.pk).update(name="again")
    yield send(posts, action="delete_selected", post="yes", _selected_action=Post.objects.first().pk)
    yield User.objects.filter(pk=user.pk).update(is_staff=False)


SCENARIOS = [polymorphic, parler, modeltranslation, safedelete, taggit, rest_framework, admin]
