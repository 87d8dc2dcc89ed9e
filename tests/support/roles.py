from contextlib import contextmanager
from unittest import mock

from django.db import connection

from autocache_refs.support.resets import reset
from tests.operations.helpers import outside_django


@contextmanager
def role_granted(*grants):
    """Connect as a new user of PostgreSQL or MariaDB, who has only these, such as "SELECT ON a_table"."""
    on_postgresql = connection.vendor == "postgresql"
    name = f"role_{connection.settings_dict['NAME']}"[:32]
    # A new MariaDB has an anonymous user on localhost, whom it prefers to one for any host.
    accounts = [name] if on_postgresql else [f"{name}@'%'", f"{name}@localhost"]
    who = ", ".join(accounts)
    for account in accounts:
        outside_django(f"CREATE USER {account} {'PASSWORD' if on_postgresql else 'IDENTIFIED BY'} 'word'")
    try:
        for grant in grants:
            outside_django(f"GRANT {grant} TO {who}")
        with mock.patch.dict(connection.settings_dict, USER=name, PASSWORD="word"):
            connection.close()
            reset()
            yield
    finally:
        connection.close()
        if on_postgresql:
            outside_django(f"DROP OWNED BY {who}")
        outside_django(f"DROP USER {who}")
        reset()
