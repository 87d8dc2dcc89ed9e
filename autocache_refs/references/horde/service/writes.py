"""The routes that request a change."""

from django.http import HttpRequest, HttpResponse

from autocache_refs.references.api.inputs import Body
from autocache_refs.references.api.routing import Refused, reply
from autocache_refs.references.errors import quoted
from autocache_refs.references.horde import rules
from autocache_refs.references.horde.service import keys, known, proposals, queue
from autocache_refs.references.horde.service.polling import listed_baselines
from autocache_refs.references.horde.service.reviews import shown
from autocache_refs.references.kinds import AuditOperation
from autocache_refs.references.manager import ModelReferenceManager


def put(
    request: HttpRequest, manager: ModelReferenceManager, category: str, name: str | None = None
) -> HttpResponse:
    """An update of the record that the path names, or else a create."""
    user = keys.writer(request, manager, keys.REQUESTOR)
    known.require(manager, category)
    record = Body(request).fields
    given = proposals.checked_name(record)
    if name not in (None, given):
        raise Refused(400, f"The path names {quoted(name)}, and the record {quoted(given)}.")
    proposals.check(category, record, listed_baselines(request, manager) if category == rules.IMAGE else {})
    operation = AuditOperation.CREATE if name is None else AuditOperation.UPDATE
    return reply(shown(queue.request(manager, user, operation, category, given, record)), 202)


def delete(request: HttpRequest, manager: ModelReferenceManager, category: str, name: str) -> HttpResponse:
    user = keys.writer(request, manager, keys.REQUESTOR)
    known.require(manager, category)
    return reply(shown(queue.request(manager, user, AuditOperation.DELETE, category, name)), 202)
