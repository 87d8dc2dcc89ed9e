"""Whose key a request carries, and what that user may do."""

import traceback
from typing import Any

from django.contrib.auth import get_user_model
from django.http import HttpRequest
from django.views.decorators.debug import sensitive_variables

from autocache_refs.references.api.routing import Refused
from autocache_refs.references.conf import options
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot
from autocache_refs.support.logs import logger

# Published, and sent by Horde's server. It is always valid, and never has a role.
ANONYMOUS_KEY = "0000000000"
MAX_KEY = 512

REQUESTOR, APPROVER = "requestor", "approver"


def roles_of(user: Any) -> list[str]:
    if user is None:
        return []
    if user.has_perm("autocache_refs.approve_change"):
        return [REQUESTOR, APPROVER]
    return [REQUESTOR] if user.has_perm("autocache_refs.request_change") else []


@sensitive_variables()
def key_holder(request: HttpRequest) -> Any:
    """The user, or None for the anonymous key. Refuses a request that has no valid key."""
    key = request.headers.get("apikey", "")
    if key == ANONYMOUS_KEY:
        return None
    if not key:
        raise Refused(401, "Send a key in the apikey header.")
    find, user = options().API_KEY_USER, None
    if find and len(key) <= MAX_KEY and key.isprintable():
        try:
            user = find(key)
        except Exception as error:
            # Neither the error nor its message goes any further: that of a KeyError is the key.
            frames = "".join(traceback.format_list(traceback.extract_tb(error.__traceback__)))
            logger.error("API_KEY_USER raised %s.\n%s", type(error).__name__, frames.replace(key, "***"))
            raise Refused(503, "Keys cannot be checked now.") from None
    if not isinstance(user, get_user_model()) or not user.is_active:
        raise Refused(401, "This key is not valid.")
    return user


def writer(request: HttpRequest, manager: ModelReferenceManager, role: str) -> Any:
    """The user who may make this write."""
    user = key_holder(request)
    if role not in roles_of(user):
        raise Refused(403, f"This needs the role of {role}.")
    if not manager.supports_writes():
        raise Refused(503, "This site takes no writes. Send them to its primary.")
    return user


def my_roles(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    user = key_holder(request)
    roles = roles_of(user)
    return Snapshot.of(
        {
            "user_id": "0" if user is None else str(user.pk),
            "username": "Anonymous" if user is None else user.get_username(),
            "roles": roles,
            "is_requestor": REQUESTOR in roles,
            "is_approver": APPROVER in roles,
            "is_license_editor": False,  # no route edits licences
        }
    )
