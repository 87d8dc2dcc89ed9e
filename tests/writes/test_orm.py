"""Each way that the ORM writes."""

import json

import pytest
from django.apps import apps
from django.core.management import call_command
from django.db import connection, models, transaction
from django.db.migrations.state import ProjectState
from django.db.models import F, Q
from django.db.models.signals import m2m_changed, post_delete, post_save

from tests.support.databases import only_on
from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.oracle import relation_agrees, row_agrees
from tests.support.queries import queries
from tests.testapp import models as m
from tests.testapp.models import Book, Club, Membership, Person

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


@pytest.fixture(params=[*only_on("sqlite", "locmem"), "django-redis"])
def each_store(request, use_cache):
    """How a write is seen depends on the engine and not on the store, so one engine tries both."""
    use_cache(request.param)


class Library:
    """A few related rows, and a check of everything that can be read about them."""

    def __init__(self):
        self.ann, self.bob = PersonFactory(pk=501), PersonFactory(pk=502)
        self.publisher = m.Publisher.objects.create(name="P")
        self.first = BookFactory(pk=501, author=self.ann, editor=self.bob, publisher=self.publisher)
        self.second = BookFactory(pk=502, author=self.ann)
        self.red, self.blue = TagFactory(pk=501), TagFactory(pk=502)
        self.club = Club.objects.create(pk=501, name="C")
        self.first.tags.add(self.red)
        self.club.members.add(self.ann)
        self.ann.friends.add(self.bob)
        self.ann.follows.add(self.bob)

    def check(self, **options):
        relations = {
            Person: ["books", "edited", "clubs", "friends", "follows", "followers", "profile"],
            Book: ["tags"],
            m.Tag: ["books"],
            Club: ["members", "membership_set"],
        }
        for model, names in relations.items():
            for pk in (501, 502, 503) if model in (Person, Book) else (501,):
                row_agrees(model, pk, **options)
                for name in names:
                    relation_agrees(model(pk=pk), name, **options)
        for book in Book.objects.all():
            relation_agrees(book, "publisher", **options)


def upsert(w):
    target = {"unique_fields": ["id"]} if connection.features.supports_update_conflicts_with_target else {}
    books = [Book(pk=pk, title="Upserted", author=w.bob) for pk in (501, 503)]
    Book.objects.bulk_create(books, update_conflicts=True, update_fields=["title", "author"], **target)


def upsert_on_another_column(w):
    target = {"unique_fields": ["email"]} if connection.features.supports_update_conflicts_with_target else {}
    people = [Person(pk=900, email=w.ann.email, age=77)]
    Person.objects.bulk_create(people, update_conflicts=True, update_fields=["age"], **target)


def bulk_update(w):
    w.first.author, w.second.title = w.bob, "A"
    Book.objects.bulk_update([w.first, w.second], ["author", "title"])


def save_expression(w):
    w.ann.age = F("age") + 1
    w.ann.save()


def save_some_fields(w):
    w.first.title, w.first.author = "Z", w.bob
    w.first.save(update_fields=["title"])


def save_outdated_instance(w):
    Book.objects.filter(pk=501).update(author=w.bob)
    w.check()
    w.first.save()


def reuse_a_pk(w):
    w.ann.delete()
    w.check()
    PersonFactory(pk=501)


def historical_model(w):
    book = ProjectState.from_apps(apps).apps.get_model("testapp", "Book")
    book.objects.filter(pk=501).update(author_id=502)
    book.objects.create(pk=503, title="Old", author_id=502)


WRITES = {
    "save": lambda w: Person(pk=501, name="New").save(),
    "create": lambda w: BookFactory(author=w.bob),
    "move a child": lambda w: Book(pk=501, title="Moved", author=w.bob).save(),
    "update all": lambda w: Person.objects.update(age=5),
    "update by pk": lambda w: Person.objects.filter(pk__in=[501, "502"]).update(age=5),
    "update by field": lambda w: Book.objects.filter(pages=0).update(author=w.bob),
    "update by join": lambda w: Book.objects.filter(author__name=w.ann.name).update(pages=3),
    "update by pk and join": lambda w: Book.objects.filter(pk=501, author__age=0).update(author=w.bob),
    "update by or": lambda w: Person.objects.filter(Q(pk=501) | Q(age=0)).update(age=5),
    "update by exclude": lambda w: Person.objects.exclude(pk=501).update(age=5),
    "update by range": lambda w: Person.objects.filter(pk__gte=501).update(age=5),
    "update by subquery": lambda w: Person.objects.filter(pk__in=Book.objects.values("author")).update(age=5),
    "update by expression": lambda w: Person.objects.filter(pk=F("age") + 502).update(name="X"),
    "update a link to an expression": lambda w: Book.objects.filter(pk=501).update(author=F("editor")),
    "update a pk": lambda w: Book.objects.filter(pk=502).update(id=503),
    "update or create": lambda w: Person.objects.update_or_create(pk=503, defaults={"name": "N"}),
    "bulk create": lambda w: Book.objects.bulk_create(
        [Book(title="B", author=w.bob), Book(pk=503, author=w.ann)]
    ),
    "bulk create ignoring": lambda w: Person.objects.bulk_create(
        [Person(pk=501), Person(pk=503)], ignore_conflicts=True
    ),
    "children add": lambda w: w.bob.books.add(w.first),
    "children set": lambda w: w.ann.edited.set([w.first, w.second]),
    "children remove": lambda w: w.bob.edited.remove(w.first),
    "children clear": lambda w: w.bob.edited.clear(),
    "delete with cascade": lambda w: w.ann.delete(),
    "delete with set null": lambda w: w.bob.delete(),
    "delete a model without a controller": lambda w: w.publisher.delete(),
    "delete by filter": lambda w: Book.objects.filter(pages=0).delete(),
    "delete deferred rows": lambda w: Book.objects.only("pk").get(pk=501).delete(),
    "fast delete": lambda w: Membership.objects.all()._raw_delete("default"),
    "one-to-one arrives": lambda w: m.Profile.objects.create(person=w.ann),
    "links add": lambda w: w.second.tags.add(w.red, w.blue),
    "links add in reverse": lambda w: w.blue.books.add(w.first),
    "links set": lambda w: w.first.tags.set([w.blue]),
    "links remove": lambda w: w.red.books.remove(w.first),
    "links clear": lambda w: w.first.tags.clear(),
    "symmetrical remove": lambda w: w.bob.friends.remove(w.ann),
    "symmetrical clear": lambda w: w.ann.friends.clear(),
    "self add in reverse": lambda w: w.ann.followers.add(w.bob),
    "member edited": lambda w: m.Tag(pk=501, name="Edited").save(),
    "member deleted": lambda w: w.red.delete(),
    "through created": lambda w: Membership.objects.create(club=w.club, person=w.bob),
    "through repointed": lambda w: Membership(
        pk=Membership.objects.get().pk, club=w.club, person=w.bob
    ).save(),
    "through updated": lambda w: Membership.objects.update(person=w.bob),
    "automatic through created": lambda w: Book.tags.through.objects.create(book=w.second, tag=w.red),
    "automatic through deleted": lambda w: Book.tags.through.objects.filter(tag=w.red).delete(),
    "proxy saved": lambda w: m.Elder(pk=501, name="Elder").save(),
    "proxy updated": lambda w: m.Elder.objects.update(age=90),
    "proxy deleted": lambda w: m.Elder.objects.get(pk=501).delete(),
    **{
        write.__name__.replace("_", " "): write
        for write in (
            *(upsert, upsert_on_another_column, bulk_update, save_expression, save_some_fields),
            *(save_outdated_instance, reuse_a_pk, historical_model),
        )
    },
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_write(write):
    library = Library()
    library.check()
    write(library)
    library.check()


def test_every_write_inside_a_transaction():
    library = Library()
    for write in WRITES.values():
        with transaction.atomic():
            fresh = Library.__new__(Library)
            vars(fresh).update(
                {name: type(row).objects.get(pk=row.pk) for name, row in vars(library).items()}
            )
            write(fresh)
            library.check(then_hit=False)
            transaction.set_rollback(True)
    library.check()


@pytest.mark.parametrize(
    "write",
    [
        lambda first: Book.objects.filter(pk=first.pk).update(pages=F("pages") + 1),
        lambda first: Book.objects.bulk_update([first], ["pages"]),
        lambda first: Book.objects.bulk_create([Book(author=first.author)]),
        lambda first: first.tags.clear(),
        lambda first: first.author.delete(),
        lambda first: Book.objects.filter(title=first.title).delete(),
    ],
)
@pytest.mark.not_on_mysql("RETURNING")
def test_a_write_that_names_its_rows_leaves_the_rest_cached(write):
    first, second = BookFactory.create_batch(2)
    for book in (first, second):
        book.tags.add(TagFactory())

    def read():
        return Book.cache.get(second.pk), second.author.cache.books, second.cache.tags

    read()
    write(first)
    with queries(0):
        read()


def test_a_save_makes_no_extra_query():
    book = BookFactory()
    with queries(1):
        book.save()


def test_signal_receivers_read_what_was_just_written():
    book, tag, seen = BookFactory(), TagFactory(), []
    author = book.author

    def receiver(action="post", **kwargs):
        if action.startswith("post"):
            seen.append(([each.title for each in author.cache.books], len(tag.cache.books)))

    receiver()
    signals = [(post_save, Book), (m2m_changed, Book.tags.through), (post_delete, Book)]
    for signal, sender in signals:
        signal.connect(receiver, sender=sender)
    try:
        book.title = "New"
        book.save()
        book.tags.add(tag)
        book.delete()
    finally:
        for signal, sender in signals:
            signal.disconnect(receiver, sender=sender)
    assert seen[1:] == [(["New"], 0), (["New"], 1), ([], 0)]


@pytest.mark.parametrize(
    "write",
    [
        lambda pk: Person.objects.filter(pk=pk).update(name="Parent"),
        lambda pk: Person(pk=pk, name="Parent").save(),
        lambda pk: m.Employee.objects.filter(pk=pk).update(name="Child", salary=3),
        lambda pk: m.Employee.objects.filter(salary=0).update(name="Child"),
        lambda pk: m.Employee(pk=pk, name="Child", salary=3).save(),
        lambda pk: m.Customer(pk=pk, name="Sibling").save(),
        lambda pk: m.Employee.objects.get(pk=pk).delete(keep_parents=True),
        lambda pk: m.Employee.objects.get(pk=pk).delete(),
        lambda pk: Person.objects.get(pk=pk).delete(),
    ],
)
def test_multi_table_inheritance(write):
    pk = m.Employee.objects.create(name="E").pk
    Book.objects.create(author_id=pk)

    def check():
        for model in (Person, m.Elder, m.Employee, m.Customer):
            row_agrees(model, pk)
            relation_agrees(model(pk=pk, id=pk), "books")
        relation_agrees(Person(pk=pk), "employee")
        relation_agrees(Person(pk=pk), "customer")

    check()
    write(pk)
    check()


def test_values_that_the_database_computes():
    sample = m.Sample.objects.create()
    row_agrees(m.Sample, sample.pk)
    sample.seven = F("seven") + 1
    sample.save()
    assert m.Sample.cache.get(sample.pk).double == 16


def test_loaddata(tmp_path):
    library = Library()
    library.check()
    rows = [
        {"model": "testapp.book", "pk": 503, "fields": {"title": "Loaded", "author": 503, "tags": [501]}},
        {"model": "testapp.person", "pk": 503, "fields": {"name": "Loaded"}},
        {"model": "testapp.person", "pk": 501, "fields": {"name": "Replaced", "friends": []}},
    ]
    (tmp_path / "rows.json").write_text(json.dumps(rows))
    call_command("loaddata", tmp_path / "rows.json", verbosity=0)
    library.check()


def test_flush():
    library = Library()
    library.check()
    call_command("flush", interactive=False, verbosity=0)
    library.check()


def test_a_migration_that_rewrites_a_column():
    person = PersonFactory(age=3)
    row_agrees(Person, person.pk)
    age = Person._meta.get_field("age")
    with connection.schema_editor() as editor:
        editor.add_field(m.Publisher, extra := _named(models.IntegerField(null=True), "extra", m.Publisher))
        editor.execute(f"UPDATE testapp_person SET {age.column} = 4")
    with connection.schema_editor() as editor:
        editor.remove_field(m.Publisher, extra)
    assert Person.cache.get(person.pk).age == 4


def _named(field, name, model):
    field.set_attributes_from_name(name)
    field.model = model
    return field


def test_a_cascade_that_the_database_performs():
    tree = m.Tree.objects.create()
    leaf = m.Leaf.objects.create(tree=tree)
    row_agrees(m.Leaf, leaf.pk)
    connection.cursor().execute(CASCADE[connection.vendor][0])
    try:
        row_agrees(m.Leaf, leaf.pk)
        tree.delete()
        row_agrees(m.Leaf, leaf.pk)
    finally:
        connection.cursor().execute(CASCADE[connection.vendor][1])
    assert not m.Leaf.objects.exists()


_RULE = (
    "ALTER TABLE testapp_leaf ADD CONSTRAINT falls "
    "FOREIGN KEY (tree_id) REFERENCES testapp_tree (id) ON DELETE CASCADE"
)
_TRIGGER = (
    "CREATE TRIGGER falls BEFORE DELETE ON testapp_tree FOR EACH ROW BEGIN DELETE FROM testapp_leaf; END"
)
# Django 6.1 declares the rule itself. Before that it is added by hand, where a table can be given one.
CASCADE = {
    "postgresql": (_RULE, "ALTER TABLE testapp_leaf DROP CONSTRAINT falls"),
    "mysql": (_TRIGGER, "DROP TRIGGER falls"),
    "sqlite": (_TRIGGER, "DROP TRIGGER falls"),
}


@pytest.mark.parametrize(
    "insert",
    [
        lambda tag: tag.save(force_insert=True),
        lambda tag: m.Tag.objects.bulk_create([tag]),
        lambda tag: m.Tag.objects.bulk_create([tag], ignore_conflicts=True),
    ],
    ids=["create", "bulk_create", "ignoring conflicts"],
)
def test_an_insert_replaces_a_row_that_was_deleted_from_outside(insert):
    TagFactory(pk=501, name="old"), TagFactory(pk=502)
    m.Tag.cache.get_many([501, 502])
    connection.connection.cursor().execute("DELETE FROM testapp_tag WHERE id = 501")
    assert m.Tag.cache.get(501).name == "old"

    insert(m.Tag(pk=501, name="new"))

    assert m.Tag.cache.get(501).name == "new"
    with queries(0):
        m.Tag.cache.get(502)
