from django.db import models
from parler.models import TranslatableModel, TranslatedFields
from polymorphic.models import PolymorphicModel
from safedelete.models import SOFT_DELETE_CASCADE, SafeDeleteModel
from taggit.managers import TaggableManager


class Shop(models.Model):
    name = models.CharField(max_length=20)

    class Meta:
        ordering = ["id"]

    def __str__(self):
        return self.name


class Product(PolymorphicModel):
    shop = models.ForeignKey(Shop, models.CASCADE, related_name="products")
    name = models.CharField(max_length=20)

    class Meta(PolymorphicModel.Meta):
        ordering = ["id"]


class Lamp(Product):
    watts = models.IntegerField(default=0)


class Chair(Product):
    legs = models.IntegerField(default=4)


class Review(models.Model):
    product = models.ForeignKey(Product, models.CASCADE)


class Guide(TranslatableModel):
    shop = models.ForeignKey(Shop, models.CASCADE, related_name="guides")
    translations = TranslatedFields(title=models.CharField(max_length=20))

    class Meta:
        ordering = ["id"]


class Notice(models.Model):
    """Translated in translation.py."""

    shop = models.ForeignKey(Shop, models.CASCADE, related_name="notices")
    text = models.CharField(max_length=20)

    class Meta:
        ordering = ["text", "id"]


class Order(SafeDeleteModel):
    _safedelete_policy = SOFT_DELETE_CASCADE
    shop = models.ForeignKey(Shop, models.CASCADE, related_name="orders")
    total = models.IntegerField(default=0)

    class Meta:
        ordering = ["id"]


class Line(SafeDeleteModel):
    order = models.ForeignKey(Order, models.CASCADE, related_name="lines")

    class Meta:
        ordering = ["id"]


class Post(models.Model):
    shop = models.ForeignKey(Shop, models.CASCADE, related_name="posts")
    title = models.CharField(max_length=20)
    tags = TaggableManager(ordering=["name"], blank=True)

    class Meta:
        ordering = ["id"]
