from django.db import models
from django.urls import reverse

from autocache_refs import CacheController, CachingForeignKey, RelatedCacheController


class Library(models.Model):
    """Each list that the site reads through a controller is a relation of this row."""

    SLUG = "main"

    slug = models.SlugField(unique=True, default=SLUG, editable=False)
    name = models.CharField(max_length=100)
    motto = models.CharField(max_length=200, blank=True)

    cache = RelatedCacheController()

    class Meta:
        verbose_name_plural = "libraries"

    def __str__(self) -> str:
        return self.name


class Language(models.Model):
    code = models.SlugField(primary_key=True, max_length=8)
    name = models.CharField(max_length=50)

    cache = CacheController(timeout=24 * 3600)

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name


class Subject(models.Model):
    library = models.ForeignKey(Library, models.CASCADE, related_name="subjects")
    name = models.CharField(max_length=50)
    slug = models.SlugField(unique=True)

    cache = RelatedCacheController()

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name

    def get_absolute_url(self) -> str:
        return reverse("subject", args=[self.slug])


class Person(models.Model):
    library = models.ForeignKey(Library, models.CASCADE, related_name="people")
    name = models.CharField(max_length=100)
    slug = models.SlugField(unique=True, max_length=100)
    born = models.SmallIntegerField()
    died = models.SmallIntegerField(null=True, blank=True)
    about = models.TextField(blank=True)

    cache = RelatedCacheController()

    class Meta:
        ordering = ["born", "name"]
        verbose_name_plural = "people"

    def __str__(self) -> str:
        return self.name

    def get_absolute_url(self) -> str:
        return reverse("person", args=[self.slug])


class Book(models.Model):
    library = models.ForeignKey(Library, models.CASCADE, related_name="books")
    title = models.CharField(max_length=200)
    slug = models.SlugField(unique=True, max_length=200)
    author = CachingForeignKey(Person, models.CASCADE, related_name="books")
    language = CachingForeignKey(Language, models.PROTECT, related_name="books")
    year = models.SmallIntegerField(help_text="When it first appeared in book form.")
    summary = models.TextField(blank=True)
    copies = models.PositiveSmallIntegerField(default=1)
    subjects = models.ManyToManyField(Subject, related_name="books", blank=True)
    contributors = models.ManyToManyField(Person, through="Credit", related_name="contributions")

    cache = RelatedCacheController()

    class Meta:
        ordering = ["year", "title"]

    def __str__(self) -> str:
        return self.title

    def get_absolute_url(self) -> str:
        return reverse("book", args=[self.slug])


class Credit(models.Model):
    """A person's part in someone else's book. It has no controller, and is cached through theirs."""

    class Role(models.TextChoices):
        CO_AUTHOR = "co-author", "Co-author"
        ILLUSTRATOR = "illustrator", "Illustrator"
        TRANSLATOR = "translator", "Translator"

    book = CachingForeignKey(Book, models.CASCADE, related_name="credits")
    person = CachingForeignKey(Person, models.CASCADE, related_name="credits")
    role = models.CharField(max_length=20, choices=Role)

    class Meta:
        ordering = ["role", "id"]
        constraints = [models.UniqueConstraint(fields=["book", "person"], name="one_credit_per_person")]

    def __str__(self) -> str:
        return f"{self.person}, {self.role} of {self.book}"
