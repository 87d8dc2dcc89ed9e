"""Permissions that several of the admin's pages share."""

from typing import Any

from django.http import HttpRequest


class ReadOnly:
    """Nobody adds, edits or deletes rows through the admin's forms, not even a superuser."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
