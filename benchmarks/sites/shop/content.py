"""What the shop holds."""

from decimal import Decimal

from django.contrib.auth.models import User
from oscar.apps.basket.models import Basket
from oscar.apps.catalogue.categories import create_from_breadcrumbs
from oscar.apps.catalogue.models import Product, ProductClass
from oscar.apps.catalogue.reviews.models import ProductReview
from oscar.apps.offer.models import Benefit, Condition, ConditionalOffer, Range
from oscar.apps.partner.models import Partner
from oscar.apps.partner.strategy import Selector

from benchmarks.sites.filler import EMAIL, PASSWORD, Filler

SHELVES = {
    "Kitchen": ["Pans", "Knives", "Jars"],
    "Garden": ["Tools", "Seeds", "Pots"],
    "Clothing": ["Aprons", "Hats"],
    "Books": ["Cookery", "Travel"],
}
PRODUCTS = 80


def price(fill):
    return Decimal(fill.randrange(300, 9000)) / 100


def stock(product, fill):
    partner = Partner.objects.get()
    product.stockrecords.create(partner=partner, partner_sku=product.upc, price=price(fill), num_in_stock=50)


def add_product(fill, upc, category, **fields):
    kind = ProductClass.objects.get()
    values = {"title": fill.title(), "description": fill.text(5), "product_class": kind} | fields
    product = Product(upc=upc, slug=upc, **values)
    product.attr.material, product.attr.weight = fill.words(1), fill.randrange(50, 2000)
    product.attr.dishwasher = fill.random() < 0.5
    product.save()
    product.categories.add(category)
    for order in range(2):
        product.images.create(original=fill.picture(f"{upc}-{order}"), display_order=order)
    if not product.is_parent:
        stock(product, fill)
    return product


def add_review(fill, product):
    ProductReview.objects.create(
        product=product,
        score=fill.randint(1, 5),
        title=fill.title(),
        body=fill.text(),
        name=fill.words(1).title(),
        status=ProductReview.APPROVED,
    )


def generate():
    fill = Filler(1)
    Partner.objects.create(name="Warehouse")
    kind = ProductClass.objects.create(name="Goods")
    for code, of in {
        "material": "text",
        "weight": "integer",
        "dishwasher": "boolean",
        "size": "text",
    }.items():
        kind.attributes.create(name=code.title(), code=code, type=of)
    shelves = [create_from_breadcrumbs(f"{top} > {name}") for top in SHELVES for name in SHELVES[top]]
    products = []
    for n in range(1, PRODUCTS + 1):
        structure = Product.STANDALONE if n % 7 else Product.PARENT
        products.append(add_product(fill, f"item-{n}", shelves[n % len(shelves)], structure=structure))
    for product in products:
        for size in ("small", "medium", "large") if product.is_parent else ():
            title, upc = f"{product.title}, {size}", f"{product.upc}-{size}"
            child = Product(parent=product, structure=Product.CHILD, title=title, upc=upc)
            child.attr.size = size
            child.save()
            stock(child, fill)
        for _ in range(fill.randint(4, 6)):
            add_review(fill, product)
        for rank, other in enumerate(fill.sample([each for each in products if each != product], 3)):
            product.primary_recommendations.create(recommendation=other, ranking=rank)

    sale = Range.objects.create(name="Sale")
    for product in products[:6]:
        sale.add_product(product)
    ConditionalOffer.objects.create(
        name="Sale",
        description=fill.text(1),
        condition=Condition.objects.create(range=sale, type=Condition.COUNT, value=2),
        benefit=Benefit.objects.create(range=sale, type=Benefit.PERCENTAGE, value=10),
    )
    member = User.objects.create_user("member", EMAIL, PASSWORD)
    basket = Basket.objects.create(owner=member)
    basket.strategy = Selector().strategy(user=member)
    for product in (products[0], products[1], products[29]):
        basket.add_product(product)
