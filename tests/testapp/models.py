"""One of everything that an ORM cache can get wrong."""

import codecs
import uuid
from contextvars import ContextVar
from decimal import Decimal

import django
from django.contrib.contenttypes.fields import GenericForeignKey, GenericRelation
from django.contrib.contenttypes.models import ContentType
from django.db import models
from django.db.models import Count, F
from django.db.models.functions import Now
from django.utils import timezone

from autocache_refs import CacheController, CachingForeignKey, RelatedCacheController
from tests.support.databases import ENGINE, unavailable

tenant = ContextVar("tenant", default="a")


class Person(models.Model):
    name = models.CharField(max_length=100)
    email = models.EmailField(unique=True, null=True)
    age = models.IntegerField(default=0)
    data = models.JSONField(default=dict)
    last_seen = models.DateTimeField(null=True)
    friends = models.ManyToManyField("self")
    follows = models.ManyToManyField("self", symmetrical=False, related_name="followers")
    comments = GenericRelation("Comment")

    cache = RelatedCacheController()

    class Meta:
        ordering = ["id"]


class Elder(Person):
    class Meta:
        proxy = True


class Employee(Person):
    salary = models.IntegerField(default=0)


class Customer(Person):
    credit = models.IntegerField(default=0)


class Profile(models.Model):
    """No controller."""

    person = models.OneToOneField(Person, models.CASCADE, related_name="profile")
    bio = models.TextField(default="")


class Publisher(models.Model):
    """No controller."""

    name = models.CharField(max_length=100)

    class Meta:
        ordering = None


class Tag(models.Model):
    name = models.CharField(max_length=100)

    cache = RelatedCacheController(backend="second")

    class Meta:
        ordering = ["name", "id"]


class Book(models.Model):
    title = models.CharField(max_length=100)
    pages = models.IntegerField(default=0)
    author = models.ForeignKey(Person, models.CASCADE, related_name="books")
    editor = CachingForeignKey(Person, models.SET_NULL, null=True, related_name="edited")
    publisher = models.ForeignKey(Publisher, models.SET_NULL, null=True)
    tags = models.ManyToManyField(Tag, related_name="books")

    cache = RelatedCacheController()

    class Meta:
        ordering = ["title", "id"]


class Club(models.Model):
    name = models.CharField(max_length=100)
    members = models.ManyToManyField(Person, through="Membership", related_name="clubs")

    cache = RelatedCacheController()

    class Meta:
        ordering = ["id"]


class Membership(models.Model):
    club = models.ForeignKey(Club, models.CASCADE)
    person = models.ForeignKey(Person, models.CASCADE)
    role = models.CharField(max_length=20, default="")

    cache = CacheController()

    class Meta:
        ordering = ["id"]
        constraints = [models.UniqueConstraint(fields=["club", "person"], name="one_membership")]


class Comment(models.Model):
    content_type = models.ForeignKey(ContentType, models.CASCADE, db_constraint=False)
    object_id = models.CharField(max_length=50)
    subject = GenericForeignKey()
    text = models.TextField(default="")

    cache = RelatedCacheController()

    class Meta:
        ordering = ["id"]


class Visible(models.Manager):
    def get_queryset(self):
        return super().get_queryset().filter(deleted=False)


class Note(models.Model):
    person = models.ForeignKey(Person, models.CASCADE, related_name="notes")
    deleted = models.BooleanField(default=False)

    objects = Visible()
    everything = models.Manager()
    cache = CacheController()

    class Meta:
        ordering = ["id"]


class Unrelated(models.Model):
    """Nothing cached depends on it."""

    text = models.CharField(max_length=100, default="")


# Keys.


class Country(models.Model):
    code = models.CharField(primary_key=True, max_length=250)
    number = models.IntegerField(unique=True, null=True)
    name = models.CharField(max_length=100, default="")

    cache = RelatedCacheController()


class City(models.Model):
    country = models.ForeignKey(Country, models.CASCADE, related_name="cities", null=True)
    dialled = CachingForeignKey(
        Country, models.CASCADE, to_field="number", related_name="dialling", null=True
    )

    cache = RelatedCacheController()

    class Meta:
        ordering = ["id"]


CASELESS = {"sqlite": "NOCASE", "postgresql": "caseless", "mariadb": "utf8mb4_general_ci"}


class Handle(models.Model):
    name = models.CharField(
        primary_key=True, max_length=50, db_collation=CASELESS["sqlite" if unavailable() else ENGINE]
    )
    score = models.IntegerField(default=0)

    cache = CacheController()


class Ticket(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    seat = models.IntegerField(default=0)

    cache = RelatedCacheController()


class Stub(models.Model):
    ticket = models.ForeignKey(Ticket, models.CASCADE, related_name="stubs")

    class Meta:
        ordering = ["id"]


class Cell(models.Model):
    pk = models.CompositePrimaryKey("sheet", "position")
    sheet = models.CharField(max_length=20)
    position = models.IntegerField()
    value = models.IntegerField(default=0)

    cache = CacheController()


class Price(models.Model):
    amount = models.DecimalField(primary_key=True, max_digits=6, decimal_places=2)
    label = models.CharField(max_length=20, default="")

    cache = CacheController()


class Fortune(models.Model):
    amount = models.DecimalField(primary_key=True, max_digits=40, decimal_places=2)
    label = models.CharField(max_length=20, default="")

    cache = CacheController()


class Instant(models.Model):
    at = models.DateTimeField(primary_key=True)
    label = models.CharField(max_length=20, default="")

    cache = CacheController()


class Slot(models.Model):
    at = models.TimeField(primary_key=True)
    label = models.CharField(max_length=20, default="")

    cache = CacheController()


class NativeUUIDText(models.CharField):
    def db_type(self, connection):
        return "uuid" if connection.vendor == "postgresql" else super().db_type(connection)


class Serial(models.Model):
    code = NativeUUIDText(primary_key=True, max_length=36)
    label = models.CharField(max_length=20, default="")

    cache = CacheController()


# Columns.


class Rot13Field(models.TextField):
    """Stands for an encrypted field."""

    def from_db_value(self, value, expression, connection):
        return codecs.decode(value, "rot13")

    def get_prep_value(self, value):
        return codecs.encode(value, "rot13")


class Sample(models.Model):
    flag = models.BooleanField(default=True)
    ratio = models.FloatField(default=0.1)
    amount = models.DecimalField(max_digits=8, decimal_places=3, default=Decimal("1.500"))
    day = models.DateField(default=timezone.localdate)
    moment = models.DateTimeField(default=timezone.now)
    clock = models.TimeField(null=True)
    span = models.DurationField(null=True)
    token = models.UUIDField(default=uuid.uuid4)
    address = models.GenericIPAddressField(null=True)
    blob = models.BinaryField(default=b"\x00\xff")
    document = models.JSONField(null=True)
    upload = models.FileField(default="folder/file.txt")
    seven = models.IntegerField(db_default=7)
    double = models.GeneratedField(
        expression=F("seven") * 2, output_field=models.IntegerField(), db_persist=True
    )

    cache = CacheController()


class Secret(models.Model):
    text = Rot13Field()

    cache = CacheController()


class Tracked(models.Model):
    value = models.IntegerField(default=0)

    cache = CacheController()

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.history = [self.value]

    @classmethod
    def from_db(cls, db, field_names, values, **kwargs):
        instance = super().from_db(db, field_names, values, **kwargs)
        instance.loaded = dict(zip(field_names, values, strict=True))
        instance.told = {name: type(value).__name__ for name, value in kwargs.items()}
        return instance


# Managers and orderings.


class Cached(models.Model):
    cache = RelatedCacheController()

    class Meta:
        abstract = True


class Shelf(Cached):
    name = models.CharField(max_length=100, default="")


class Maker(models.Model):
    name = models.CharField(max_length=100)


def manager(narrow):
    class Narrowed(models.Manager):
        def get_queryset(self):
            return narrow(super().get_queryset())

    return Narrowed()


class OnShelf(Cached):
    shelf = models.ForeignKey(Shelf, models.CASCADE, related_name="%(class)ss")

    class Meta:
        abstract = True
        ordering = ["id"]


class Jar(OnShelf):
    maker = models.ForeignKey(Maker, models.CASCADE)

    class Meta:
        ordering = ["maker__name", "id"]


class Box(OnShelf):
    shelf = models.ForeignKey(Shelf, models.CASCADE, related_name="boxes")
    maker = models.ForeignKey(Maker, models.CASCADE)

    objects = manager(lambda boxes: boxes.select_related("maker").annotate(size=Count("item")).order_by("id"))


class Item(models.Model):
    box = models.ForeignKey(Box, models.CASCADE)


class Folder(OnShelf):
    owner = models.CharField(max_length=10)

    objects = manager(lambda folders: folders.filter(owner=tenant.get()))


class Offer(OnShelf):
    starts = models.DateTimeField()

    objects = manager(lambda offers: offers.filter(starts__lte=timezone.now()))


class Sale(OnShelf):
    starts = models.DateTimeField()

    objects = manager(lambda sales: sales.filter(starts__lte=Now()))


class Shouting(models.QuerySet):
    def get(self, *args, **kwargs):
        found = super().get(*args, **kwargs)
        found.text = found.text.upper()
        return found


class Sign(OnShelf):
    text = models.CharField(max_length=20)

    objects = Shouting.as_manager()


# Cascades that the database performs.


class Tree(models.Model):
    """No controller."""


class Leaf(models.Model):
    tree = models.ForeignKey(Tree, models.DB_CASCADE if django.VERSION >= (6, 1) else models.DO_NOTHING)

    cache = CacheController()


# Keys of a site's own making.


class TenantController(RelatedCacheController):
    DEFAULT_TIMEOUT = 120

    def make_key(self, pk):
        return f"{tenant.get()} / {self.model.__name__} / {pk}"


class Page(models.Model):
    slug = models.SlugField(unique=True)

    cache = TenantController()


# Fields and relations that have a hand in their SQL.


class OnlyText(models.lookups.Exact):
    """Matches "n7" with 7, and 7 with nothing."""

    def get_prep_lookup(self):
        return int(self.rhs[1:]) if isinstance(self.rhs, str) else -1


class CodeField(models.IntegerField):
    def get_prep_value(self, value):
        return int(value[1:]) if isinstance(value, str) else value


CodeField.register_lookup(OnlyText, "exact")


class TenantTextField(models.CharField):
    """Stands for a column that is encrypted with each tenant's key."""

    def get_db_prep_value(self, value, connection, prepared=False):
        return f"{tenant.get()}:{value}"


class TenantKey(models.ForeignKey):
    def get_extra_descriptor_filter(self, instance):
        return {"owner": tenant.get()}


class Voucher(models.Model):
    code = CodeField(unique=True)
    word = TenantTextField(max_length=20, unique=True)
    owner = models.CharField(max_length=10, default="a")

    cache = CacheController()


class Redemption(models.Model):
    voucher = TenantKey(Voucher, models.CASCADE)

    cache = RelatedCacheController()
