"""What visitors and staff do."""

from django.contrib.auth.models import User
from django.db import transaction
from oscar.apps.basket.models import Line
from oscar.apps.catalogue.models import Category, Product
from oscar.apps.offer.models import Benefit, Range
from oscar.apps.partner.models import StockRecord

from benchmarks.sites.filler import EMAIL, PASSWORD, Filler
from benchmarks.sites.shop.content import PRODUCTS, add_product, add_review, price

PAGES = {
    "catalogue": "/catalogue/",
    "category": "/catalogue/category/kitchen/pans_2/",
    "product": "/catalogue/item-80_80/",
    "variants": "/catalogue/item-77_77/",
    "reviews": "/catalogue/item-80_80/reviews/",
    "search": "/search/?q=walnut",
    "offer": "/offers/sale/",
    "basket": "/basket/",
}
SIGN_IN = "/accounts/login/", {"login-username": EMAIL, "login-password": PASSWORD, "login_submit": "1"}
COUNTED_PAGES = ["product", "variants"]
COUNT_SQL = "SELECT COALESCE(SUM(num_views), 0) FROM analytics_productrecord"


def _item(number):
    return Product.objects.get(upc=f"item-{number}")


def _set(instance, **values):
    for name, value in values.items():
        setattr(instance, name, value)
    instance.save()


def edit_product(fill):
    product = _item(fill.randint(1, PRODUCTS))
    product.attr.material = fill.words(1)
    _set(product, title=fill.title())


def edit_price(fill):
    _set(StockRecord.objects.get(pk=fill.randint(1, PRODUCTS)), price=price(fill))


def review_product(fill):
    add_review(fill, _item(fill.randint(1, PRODUCTS)))


def edit_category(fill):
    _set(Category.objects.get(pk=fill.randint(1, 14)), description=fill.text(1))


EDITS = [edit_product, edit_price, review_product, edit_category]


def rename_a_product():
    _set(_item(80), title="Walnut pan, renamed")


def change_a_price():
    _set(StockRecord.objects.get(partner_sku="item-30"), price=price(Filler(2)))


def sell_out_a_variant():
    StockRecord.objects.get(partner_sku="item-77-small").allocate(50)


def post_a_review():
    add_review(Filler(3), _item(80))


def change_an_attribute():
    product = _item(80)
    product.attr.material = "cast iron"
    product.save()


def add_a_new_product():
    with transaction.atomic():
        add_product(Filler(4), "new", Category.objects.get(slug="pans"), title="Walnut skillet")


def rename_a_category():
    _set(Category.objects.get(slug="garden"), name="Outdoors")


def hide_products_in_bulk():
    Product.objects.filter(upc__in=["item-79", "item-70"]).update(is_public=False)


def move_a_product():
    _item(60).categories.set([Category.objects.get(slug="hats")])


def change_an_offer():
    with transaction.atomic():
        Range.objects.get().add_product(_item(30))
        _set(Benefit.objects.get(), value=25)


def delete_an_image():
    _item(80).images.first().delete()


def change_the_basket_elsewhere():
    member = User.objects.get(email=EMAIL)
    _set(Line.objects.filter(basket__owner=member).first(), quantity=3)


CHANGES = [
    rename_a_product,
    change_a_price,
    sell_out_a_variant,
    post_a_review,
    change_an_attribute,
    add_a_new_product,
    rename_a_category,
    hide_products_in_bulk,
    move_a_product,
    change_an_offer,
    delete_an_image,
    change_the_basket_elsewhere,
]
