"""Runs the block_*.py files of the current folder in order, in one namespace, in a small project."""

import sys
from pathlib import Path

import django
from django.conf import settings
from django.core.management import call_command
from django.test import override_settings

CONTRIB = [f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "sessions", "messages")]


def start_project():
    sys.path.insert(0, ".")
    settings.configure(
        INSTALLED_APPS=[*CONTRIB, "autocache_refs", "library"],
        DATABASES={
            name: {"ENGINE": "django.db.backends.sqlite3", "NAME": "db"}
            for name in ("default", "replica", "direct")
        },
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        SECRET_KEY="examples",
    )
    django.setup()
    call_command("migrate", run_syncdb=True, verbosity=0)
    from library import models

    person = models.Person.objects.create(
        pk=27, name="Mary", **only_known(models.Person, email="mary@example.org")
    )
    models.Book.objects.create(title="Frankenstein", author=person)
    if hasattr(models, "Profile"):
        models.Profile.objects.create(person=person)
    return {**vars(models), "__name__": "library.examples"}


def only_known(model, **values):
    return {name: value for name, value in values.items() if hasattr(model, name)}


def check_settings(code):
    """A block of settings must pass the system checks. It is not kept, as it may name servers."""
    values = {"INSTALLED_APPS": []}
    exec(code, values)
    with override_settings(**{name: values[name] for name in ("AUTOCACHE", "CACHES") if name in values}):
        call_command("check", tags=["caches"], fail_level="WARNING", verbosity=0)


def main():
    names, paths = start_project(), sorted(Path().glob("block_*.py"))
    for path in paths:
        code = compile(text := path.read_text(), path.name, "exec")
        check_settings(code) if text.startswith("# settings.py") else exec(code, names)
    print("ran", len(paths))


if __name__ == "__main__":
    main()
