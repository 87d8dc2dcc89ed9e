from django.conf import settings
from django.db import models


class Person(models.Model):
    name = models.CharField(max_length=100)
    email = models.EmailField()
    age = models.IntegerField()
    balance = models.DecimalField(max_digits=10, decimal_places=2)
    active = models.BooleanField()
    joined = models.DateTimeField()
    preferences = models.JSONField()


class ActiveManager(models.Manager):
    def get_queryset(self) -> models.QuerySet:
        return super().get_queryset().filter(active=True)


class ActivePerson(Person):
    """Read through a custom manager, of the kind that hides deleted rows."""

    objects = ActiveManager()

    class Meta:
        proxy = True


class Book(models.Model):
    author = models.ForeignKey(Person, models.CASCADE, related_name="books")
    title = models.CharField(max_length=100)
    isbn = models.CharField(max_length=13)
    pages = models.IntegerField()
    price = models.DecimalField(max_digits=10, decimal_places=2)
    in_print = models.BooleanField()
    published = models.DateTimeField()

    class Meta:
        ordering = ["id"]


class Visit(models.Model):
    """Cached by no library."""

    path = models.CharField(max_length=100)
    count = models.IntegerField()


if settings.LIBRARY == "autocache_refs":
    from autocache_refs import RelatedCacheController

    Person.add_to_class("cache", RelatedCacheController())
elif settings.LIBRARY == "cache_toolbox":
    from cache_toolbox import cache_model

    cache_model(Person)
