import pytest
from django.template import Context, Template

from tests.support.factories import BookFactory, PersonFactory, TagFactory
from tests.support.oracle import relation_agrees
from tests.support.queries import queries
from tests.testapp import models as m

pytestmark = [pytest.mark.usefixtures("each_store"), pytest.mark.databases]


def test_children_know_their_parent():
    person = BookFactory().author
    profile = m.Profile.objects.create(person=person)
    for _ in range(2):
        assert person.cache.books[0].author is person
        assert person.cache.profile == profile and person.cache.profile.person is person


def test_a_missing_one_to_one_raises_djangos_exception():
    person = PersonFactory()
    relation_agrees(person, "profile")
    with pytest.raises(m.Person.profile.RelatedObjectDoesNotExist):
        _ = person.cache.profile


def test_what_an_instance_has_loaded_is_not_taken_for_fresh():
    book = m.Book.objects.select_related("author").prefetch_related("tags").get(pk=BookFactory().pk)
    m.Person.objects.update(name="New")
    m.Book.objects.get().tags.add(tag := TagFactory())
    assert (book.cache.author.name, book.cache.tags) == ("New", [tag])


def test_caching_foreign_key():
    editor = PersonFactory()
    book = BookFactory(editor=editor)
    m.Person.cache.get(editor.pk)
    fresh = m.Book.objects.get(pk=book.pk)
    with queries(0):
        assert fresh.editor == editor and fresh.editor is fresh.editor
    m.Person.objects.filter(pk=editor.pk).update(name="New")
    assert m.Book.cache.get(book.pk).editor.name == "New"
    assert m.Book(editor_id=None).editor is None
    with pytest.raises(m.Person.DoesNotExist):
        _ = m.Book(editor_id=10**9).editor


def test_generic_relations():
    person, book = PersonFactory(pk=5), BookFactory(pk=5)
    publisher = m.Publisher.objects.create()
    comments = [m.Comment.objects.create(subject=subject) for subject in (person, book)]

    def check():
        relation_agrees(m.Person(pk=5), "comments")
        for comment in m.Comment.objects.all():
            relation_agrees(comment, "subject")

    check()
    m.Comment.objects.filter(pk=comments[1].pk).update(content_type=comments[0].content_type)
    check()
    person.comments.create(text="More")
    person.name = "New"
    person.save()
    check()
    m.Comment.objects.filter(pk=comments[0].pk).update(object_id="6")
    check()
    assert m.Comment.objects.create(subject=publisher).cache.subject == publisher


def test_a_list_with_many_members_is_cached_and_invalidated():
    person = PersonFactory()
    m.Book.objects.bulk_create(m.Book(author=person, title=str(n)) for n in range(1100))
    relation_agrees(person, "books")
    m.Book.objects.filter(pk=m.Book.objects.last().pk).update(title="")
    assert person.cache.books[0].title == ""


def test_a_list_past_the_limit_is_served_and_not_stored(configure):
    configure(MAX_LIST_SIZE=2)
    person = PersonFactory()
    books = BookFactory.create_batch(3, author=person)
    for _ in range(2):
        with queries(1):
            assert person.cache.books == books


def test_templates():
    person = BookFactory(title="<T>").author
    template = Template(
        "{% for book in person.cache.books %}{{ book.title }}{% endfor %}{{ person.cache.no }}"
    )
    assert template.render(Context({"person": person})) == "&lt;T&gt;"


def test_subclasses_get_controllers_of_their_own():
    employee = m.Employee.objects.create()
    for model in (m.Person, m.Elder, m.Employee, m.Shelf):
        assert model.cache.model is model
    assert [type(model.cache.get(employee.pk)) for model in (m.Person, m.Elder, m.Employee)] == [
        *(m.Person, m.Elder, m.Employee)
    ]
