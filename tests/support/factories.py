import factory
from factory.django import DjangoModelFactory

from tests.testapp import models


class PersonFactory(DjangoModelFactory):
    name = factory.Sequence(lambda n: f"Person {n}")
    email = factory.Sequence(lambda n: f"person{n}@example.org")

    class Meta:
        model = models.Person


class BookFactory(DjangoModelFactory):
    title = factory.Sequence(lambda n: f"Book {n:05}")
    author = factory.SubFactory(PersonFactory)

    class Meta:
        model = models.Book


class TagFactory(DjangoModelFactory):
    name = factory.Sequence(lambda n: f"tag {n:05}")

    class Meta:
        model = models.Tag
