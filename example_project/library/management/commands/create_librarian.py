import secrets
from typing import Any

from django.contrib.auth.models import User
from django.core.management.base import BaseCommand, CommandParser
from django.db import transaction

USERNAME = "librarian"


class Command(BaseCommand):
    help = "Creates the admin's user with a random password, which is printed once and stored only as a hash."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--reset", action="store_true", help="replace the password if the user exists")

    @transaction.atomic
    def handle(self, *args: Any, reset: bool, **options: Any) -> None:
        user, created = User.objects.get_or_create(
            username=USERNAME, defaults={"is_staff": True, "is_superuser": True}
        )
        if created or reset:
            password = secrets.token_urlsafe(12)
            user.set_password(password)
            user.save()
            self.stdout.write(f"Sign in at /admin/ as {USERNAME}, with the random password {password}")
        else:
            self.stdout.write(f"Sign in at /admin/ as {USERNAME}, with the password printed earlier.")
        self.stdout.write("For a new password, run `make password`.")
