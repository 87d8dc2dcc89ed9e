"""The same rows for every contender."""

from django.db import connection

PEOPLE = 200
BOOKS_EACH = 20
# People who are each read once, to make misses.
STRANGERS = range(1001, 21_001)


def add_people(first: int, last: int) -> None:
    with connection.cursor() as cursor:
        cursor.execute(
            """INSERT INTO site_person (id, name, email, age, balance, active, joined, preferences)
            SELECT n, 'Person ' || n, 'person' || n || '@example.org', 20 + n %% 60, n * 1.25, n %% 2 = 0,
                   timestamptz '2020-01-01 00:00Z' + n * interval '1 minute', '{"theme": "dark", "rows": 25}'
            FROM generate_series(%s::int, %s::int) n""",
            [first, last],
        )


def add_books(first_author: int, last_author: int, each: int) -> None:
    with connection.cursor() as cursor:
        cursor.execute(
            """INSERT INTO site_book (author_id, title, isbn, pages, price, in_print, published)
            SELECT a, 'Book ' || n || ' by ' || a, lpad((a * 100 + n)::text, 13, '0'), 100 + n, 9.99 + n,
                   n %% 3 > 0, timestamptz '2010-01-01 00:00Z' + n * interval '1 day'
            FROM generate_series(%s::int, %s::int) a, generate_series(1, %s::int) n ORDER BY a, n""",
            [first_author, last_author, each],
        )


def populate() -> None:
    add_people(1, PEOPLE)
    add_people(STRANGERS[0], STRANGERS[-1])
    add_books(1, PEOPLE, BOOKS_EACH)
    with connection.cursor() as cursor:
        cursor.execute("INSERT INTO site_visit SELECT n, '/page/' || n, 0 FROM generate_series(1, 200) n")
        cursor.execute("ANALYZE")
