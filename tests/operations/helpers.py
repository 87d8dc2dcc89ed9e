from io import StringIO

from django.core.management import CommandError, call_command
from django.db import connection


def outside_django(sql):
    """A write that the cache cannot see."""
    connection.ensure_connection()
    cursor = connection.connection.cursor()
    cursor.execute(sql)
    cursor.close()


def autocache(*arguments):
    """The command's output, and its error if it failed."""
    output = StringIO()
    try:
        call_command("autocache", *arguments, stdout=output)
    except CommandError as error:
        return output.getvalue(), str(error)
    return output.getvalue(), None
