"""Writes from outside reach what is cached, and no more of it than Django's own would."""

from decimal import Decimal
from itertools import count
from uuid import uuid4

import pytest
from django.contrib.contenttypes.models import ContentType
from django.db import connections

import autocache_refs
from autocache_refs.operations.following.publication import sources
from autocache_refs.schema.catalogue.facts import short_name
from autocache_refs.schema.names import Names
from tests.following.support import ALIAS, cached, is_hit, verdict
from tests.support.servers import wait_for
from tests.testapp.models import (
    Book,
    Cell,
    City,
    Club,
    Comment,
    Country,
    Handle,
    Leaf,
    Page,
    Person,
    Price,
    Secret,
    Stub,
    Tag,
    Ticket,
    Tracked,
    Voucher,
)

pytestmark = pytest.mark.usefixtures("follower")
new_pk = count(1000).__next__


def one(model, pk, name):
    return lambda: [getattr(each, name) for each in model.cache.get_many([pk]).values()]


def titles(person):
    return lambda: [book.title for book in Person(pk=person.pk).cache.books]


def test_an_update_reaches_its_row_and_its_list_and_leaves_the_others(outside):
    ann, bob = Person.objects.create(name="Ann"), Person.objects.create(name="Bob")
    first, second = (Book.objects.create(title="old", author=each) for each in (ann, bob))
    outside.catch_up()
    changed, spared = (
        [one(Book, first.pk, "title"), titles(ann)],
        [one(Book, second.pk, "title"), titles(bob)],
    )
    assert [cached(read) for read in changed + spared] == [["old"]] * 4
    outside.write("UPDATE testapp_book SET title = 'new' WHERE id = %s", [first.pk])
    assert all(map(is_hit, spared))
    assert [read() for read in changed] == [["new"]] * 2


def test_inserts_moves_deletes_and_truncates(outside):
    ann, bob, pk = Person.objects.create(name="Ann"), Person.objects.create(name="Bob"), new_pk()
    insert = f"INSERT INTO testapp_book (id, title, pages, author_id) VALUES ({pk}, 'a', 0, {ann.pk})"
    outside.catch_up()
    reads = [one(Book, pk, "title"), titles(ann), titles(bob)]
    for sql, expected in [
        (insert, [["a"], ["a"], []]),
        (f"UPDATE testapp_book SET author_id = {bob.pk} WHERE id = {pk}", [["a"], [], ["a"]]),
        (f"UPDATE testapp_book SET id = -id WHERE id = {pk}", [[], [], ["a"]]),
        (f"UPDATE testapp_book SET id = -id, title = 'b' WHERE id = -{pk}", [["b"], [], ["b"]]),
        (f"DELETE FROM testapp_book WHERE id = {pk}", [[], [], []]),
        (insert, [["a"], ["a"], []]),
        ("TRUNCATE testapp_book CASCADE", [[], [], []]),
    ]:
        list(map(cached, reads))
        outside.write(sql)
        assert [read() for read in reads] == expected, sql


def test_a_through_row_and_the_second_cache(outside):
    book = Book.objects.create(title="a", author=Person.objects.create())
    old, new = Tag.objects.create(name="old"), Tag.objects.create(name="new")
    book.tags.add(old)
    outside.catch_up()
    reads = [lambda: [tag.name for tag in book.cache.tags], lambda: len(new.cache.books)]
    assert list(map(cached, reads)) == [["old"], 0]
    outside.write("UPDATE testapp_book_tags SET tag_id = %s WHERE book_id = %s", [new.pk, book.pk])
    assert [read() for read in reads] == [["new"], 1]


def test_a_generic_row_joins_a_list_by_its_content_type_alone(outside):
    ann = Person.objects.create()
    person, club = (ContentType.objects.get_for_model(each) for each in (Person, Club))
    comment = Comment.objects.create(content_type=club, object_id=ann.pk)
    outside.catch_up()
    assert cached(lambda: len(ann.cache.comments)) == 0
    outside.write("UPDATE testapp_comment SET content_type_id = %s WHERE id = %s", [person.pk, comment.pk])
    assert len(ann.cache.comments) == 1


@pytest.mark.parametrize(
    ("model", "pks", "column"),
    [
        (Country, ["Åland: 100% 'Ö' " + "x" * 100, "other"], "number"),
        (Handle, ["Mixed Case", "other"], "score"),
        (Ticket, [uuid4(), uuid4()], "seat"),
        (Price, [Decimal("10.5"), Decimal("10")], "label"),
        (Cell, [("a,b", 1), ("a,b", 2)], "value"),
    ],
    ids=["text", "collation", "uuid", "decimal", "composite"],
)
def test_keys_are_spelled_as_django_spells_them(outside, model, pks, column):
    model.objects.bulk_create(model(pk=pk) for pk in pks)
    outside.catch_up()
    changed, spared = (one(model, pk, column) for pk in pks)
    cached(changed), cached(spared)
    where = " AND ".join(f"{field.column} = %s" for field in model._meta.pk_fields)
    values = pks[0] if model is Cell else pks[:1]
    outside.write(f"UPDATE {model._meta.db_table} SET {column} = '7' WHERE {where}", values)
    assert is_hit(spared)
    assert [str(value) for value in changed()] == ["7"]


@pytest.mark.parametrize(
    ("model", "pks"),
    [(Club, [7001, 7002]), (Ticket, [uuid4(), uuid4()]), (Price, [Decimal("7.5"), Decimal("7")])],
    ids=["integer", "uuid", "decimal"],
)
def test_an_insert_leaves_other_rows_alone(outside, model, pks):
    model.objects.create(pk=pks[0])
    outside.catch_up()
    cached(spared := one(model, pks[0], "pk"))
    model.objects.create(pk=pks[1])  # it comes back through the follower
    outside.catch_up()
    assert is_hit(spared)


def test_links_of_other_types(outside):
    ticket, country = Ticket.objects.create(), Country.objects.create(code="Nörge", number=47)
    outside.catch_up()
    reads = [
        lambda: len(ticket.cache.stubs),
        lambda: len(country.cache.cities),
        lambda: len(country.cache.dialling),
    ]
    assert list(map(cached, reads)) == [0, 0, 0]
    outside.run(f"INSERT INTO {Stub._meta.db_table} (ticket_id) VALUES (%s)", [ticket.pk])
    outside.write(f"INSERT INTO {City._meta.db_table} (country_id, dialled_id) VALUES ('Nörge', 47)")
    assert [read() for read in reads] == [1, 1, 1]


def test_a_large_value_that_an_update_leaves_alone(outside):
    ann, bob = Person.objects.create(data=[uuid4().hex for _ in range(2000)]), Person.objects.create()
    outside.catch_up()
    cached(one(Person, ann.pk, "age")), cached(one(Person, bob.pk, "age"))
    outside.write("UPDATE testapp_person SET age = 5 WHERE id = %s", [ann.pk])
    assert is_hit(one(Person, bob.pk, "age"))
    assert one(Person, ann.pk, "age")() == [5]


def test_a_transaction_too_large_to_name_its_rows(outside):
    outside.write("INSERT INTO testapp_club (id, name) SELECT n, 'old' FROM generate_series(1, 5000) n")
    reads = [one(Club, pk, "name") for pk in (1, 5000)]
    assert list(map(cached, reads)) == [["old"]] * 2
    outside.write("UPDATE testapp_club SET name = 'new'")
    assert [read() for read in reads] == [["new"]] * 2


def test_the_local_tier_hears_within_a_scope(outside):
    ann = Person.objects.create(name="old")
    outside.catch_up()
    with autocache_refs.scope():
        cached(read := one(Person, ann.pk, "name"))
        outside.run("UPDATE testapp_person SET name = 'new' WHERE id = %s", [ann.pk])
        wait_for(lambda: read() == ["new"])


def surveyed(outside):
    """Wait for a survey that began after now, and so has seen any DDL."""
    ((now,),) = outside.run("SELECT clock_timestamp()")
    since = lambda: outside.run("SELECT extract(epoch FROM clock_timestamp() - %s)::float8", [now])[0][0]  # noqa: E731
    wait_for(lambda: since() > 4 - verdict().seconds_left + 0.1 and verdict().trusted)
    outside.catch_up()


def test_partitions_made_later_and_without_a_key(outside):
    outside.run(
        "SET ROLE site; DROP TABLE testapp_tracked;"
        "CREATE TABLE testapp_tracked (id bigint, value int) PARTITION BY RANGE (value);"
        "CREATE TABLE low PARTITION OF testapp_tracked FOR VALUES FROM (0) TO (10);"
        "CREATE TABLE high PARTITION OF testapp_tracked FOR VALUES FROM (10) TO (20);"
        "INSERT INTO testapp_tracked VALUES (1, 1), (2, 2); UPDATE low SET value = value"
    )
    surveyed(outside)
    first, second = one(Tracked, 1, "value"), one(Tracked, 2, "value")
    for sql, expected in [
        ("UPDATE low SET value = 3 WHERE id = 1", 3),
        ("UPDATE testapp_tracked SET value = 13 WHERE id = 1", 13),
    ]:
        cached(first), cached(second)
        outside.write(sql)
        assert is_hit(second)
        assert first() == [expected]
    cached(first)
    outside.run("ALTER TABLE testapp_tracked DETACH PARTITION high")
    wait_for(lambda: first() == [])


def test_a_view_over_a_table_that_has_no_model(outside):
    outside.run(
        "SET ROLE site; DROP TABLE testapp_secret; CREATE TABLE under AS SELECT 1 AS id, 'n' AS text;"
        "CREATE VIEW testapp_secret AS SELECT * FROM under"
    )
    surveyed(outside)
    read = one(Secret, 1, "text")
    assert cached(read) == ["a"]
    outside.write("UPDATE under SET text = 'o'")
    assert read() == ["b"]
    outside.run('ALTER TABLE under RENAME TO "Über"; ALTER PUBLICATION autocache DROP TABLE "Über"')
    surveyed(outside)
    cached(read)
    outside.write("UPDATE \"Über\" SET text = 'p'")
    assert read() == ["c"]


@pytest.mark.parametrize("name", ["Ärger", "книга" * 8, "x" * 61 + "書"])
def test_a_table_is_found_under_the_name_that_the_server_gave_it(outside, name):
    outside.run(f'CREATE TABLE "{name}" ()')
    ((stored,),) = outside.run("SELECT %s::name::text", [name])
    assert [each.name for each in sources(connections[ALIAS], [short_name(name)])] == [stored]
    assert Names([short_name(stored)]).mentioned_in(f'DELETE FROM "{name}"') == {short_name(name)}


def test_a_tenant_schema_made_later(outside):
    outside.run("SET ROLE site; CREATE SCHEMA acme CREATE TABLE testapp_page (LIKE public.testapp_page)")
    outside.run("INSERT INTO acme.testapp_page VALUES (1, 'old')")
    surveyed(outside)
    with connections[ALIAS].cursor() as cursor:
        cursor.execute("SET search_path = acme, public")
    try:
        read = one(Page, 1, "slug")
        assert cached(read) == ["old"]
        outside.run("UPDATE acme.testapp_page SET slug = 'new'")
        wait_for(lambda: read() == ["new"])
    finally:
        connections[ALIAS].close()


def test_ddl_that_rewrites_rows(outside):
    ann = Person.objects.create(age=1)
    outside.catch_up()
    cached(read := one(Person, ann.pk, "age"))
    outside.run("ALTER TABLE testapp_person ALTER age TYPE bigint USING age + 1")
    wait_for(lambda: read() == [2])


def test_tables_that_cannot_be_followed_are_not_cached(outside):
    outside.run(
        "SET ROLE site; DROP TABLE testapp_leaf;"
        "CREATE UNLOGGED TABLE testapp_leaf AS SELECT 1 AS id, 1 AS tree_id;"
        "RESET ROLE; ALTER TABLE testapp_voucher OWNER TO postgres; GRANT ALL ON testapp_voucher TO site;"
        "ALTER PUBLICATION autocache DROP TABLE testapp_voucher"
    )
    surveyed(outside)
    reasons = dict(verdict().unfollowed)
    assert "ALTER TABLE public.testapp_leaf SET LOGGED" in reasons["testapp_leaf"]
    assert "ALTER PUBLICATION autocache ADD TABLE ONLY public.testapp_voucher" in reasons["testapp_voucher"]
    reads = [one(Leaf, 1, "tree_id"), one(Voucher, 1, "owner")]
    assert not any(map(is_hit, reads * 2))
    outside.run("ALTER TABLE testapp_leaf SET LOGGED; ALTER TABLE testapp_voucher OWNER TO site")
    assert list(map(cached, reads)) == [[1], []]
    outside.write("UPDATE testapp_leaf SET tree_id = 2")
    assert reads[0]() == [2]


def test_the_remedy_for_somebody_elses_table_keeps_it_writable(outside):
    outside.run(
        "ALTER TABLE testapp_tag OWNER TO postgres, REPLICA IDENTITY DEFAULT;"
        "ALTER PUBLICATION autocache DROP TABLE testapp_tag;"
        "CREATE PUBLICATION theirs FOR TABLE testapp_tag (id)"
    )
    reason = wait_for(lambda: dict(verdict().unfollowed).get("testapp_tag"))
    try:
        outside.run(reason.split("`")[1])
        outside.run("DELETE FROM testapp_tag WHERE false")
        wait_for(lambda: "testapp_tag" not in dict(verdict().unfollowed))
    finally:
        outside.run("DROP PUBLICATION theirs; ALTER TABLE testapp_tag OWNER TO site")


def test_a_publication_that_is_somebody_elses(outside):
    outside.run(
        "ALTER PUBLICATION autocache OWNER TO postgres; ALTER PUBLICATION autocache DROP TABLE testapp_cell"
    )
    reason = wait_for(lambda: dict(verdict().unfollowed).get("testapp_cell"))
    assert "`ALTER PUBLICATION autocache OWNER TO site`" in reason
    outside.run("ALTER PUBLICATION autocache OWNER TO site")
    wait_for(lambda: not verdict().unfollowed)


def test_a_commit_that_waits_for_a_standby_is_invalidated_once_it_is_visible(outside):
    ann = Person.objects.create(name="old")
    outside.catch_up()
    read = one(Person, ann.pk, "name")
    with outside.connect() as admin, outside.connect() as writer:
        admin.execute("ALTER ROLE postgres SET synchronous_commit = local")
        admin.execute("ALTER SYSTEM SET synchronous_standby_names = 'slow'")
        admin.execute("SELECT pg_reload_conf()")
        try:
            surveyed(outside)  # by when every process of the server has reloaded
            writer.pgconn.send_query(f"UPDATE testapp_person SET name = 'new' WHERE id = {ann.pk}".encode())
            wait_for(lambda: outside.run("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'"))
            surveyed(outside)  # it has been decoded, and holds up neither later commits nor the lease
            assert cached(read) == ["old"]
        finally:
            admin.execute("ALTER SYSTEM RESET synchronous_standby_names")
            admin.execute("SELECT pg_reload_conf()")
        wait_for(lambda: read() == ["new"])
        while writer.pgconn.get_result():
            pass


def test_migrations_work_on_published_tables(outside):
    with connections[ALIAS].schema_editor() as editor:
        editor.execute("ALTER TABLE testapp_price DROP CONSTRAINT testapp_price_pkey")
        editor.execute("UPDATE testapp_price SET label = 'migrated'")
        editor.execute("ALTER TABLE testapp_price ALTER label TYPE text, ADD PRIMARY KEY (amount)")
        editor.alter_db_table(Price, "testapp_price", "renamed")
        editor.delete_model(Stub)
        editor.alter_db_table(Price, "renamed", "testapp_price")
        editor.create_model(Stub)
    surveyed(outside)
    published = outside.run("SELECT tablename FROM pg_publication_tables")
    assert {("testapp_price",), ("testapp_stub",)} <= set(published)
    assert ("testapp_unrelated",) not in published
