"""What Horde's server, its mirroring job and health checks ask for again and again."""

import hashlib
import time

from django.db import router
from django.http import HttpRequest

from autocache_refs.references.api import views
from autocache_refs.references.api.routing import UNREADABLE, Refused
from autocache_refs.references.horde.service import stored
from autocache_refs.references.horde.service.models import ServiceMark
from autocache_refs.references.kinds import AuditDomain, Records
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot
from autocache_refs.support.logs import warn

BASELINES = "image_baselines"
CONTENTS = "contents"
ATTEMPTS = 10


def heartbeat(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    return Snapshot.of({"status": "ok", "ai_horde": {"degraded": False}})


def listed_baselines(request: HttpRequest, manager: ModelReferenceManager) -> Records:
    try:
        return views.category(request, manager, BASELINES).load()
    except views.NoCategory:
        return {}


def baselines(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    records = listed_baselines(request, manager)
    if not records:
        warn("The category %r has no records, and Horde's server does not refresh without them.", BASELINES)
    updated_at = stored.last_written(manager, [BASELINES])
    metadata = {"schema_version": 1, "revision": 1, "updated_at": updated_at}
    return Snapshot.of({"metadata": metadata, "baselines": records})


def last_updated(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    """Grows whenever the contents differ from those at the previous call.

    The times that a backend notes are not enough. They miss a plain ORM write, a deleted category, the
    second of two writes in one second, and a transaction that commits after one that began later.
    """
    marks = ServiceMark.objects.using(router.db_for_write(ServiceMark))
    for _ in range(ATTEMPTS):  # another request may move the mark meanwhile
        mark = marks.filter(name=CONTENTS).first()  # first, so that the contents are no older than it
        digest, written = _digest(manager), stored.last_written(manager)
        if mark is None and not digest:
            return Snapshot.of({"last_updated": None})
        now = int(time.time())
        if mark is None:
            marks.get_or_create(name=CONTENTS, defaults={"digest": digest, "seconds": written or now})
            continue
        if mark.digest == digest and (written or 0) <= mark.seconds:
            return Snapshot.of({"last_updated": mark.seconds})
        latest = written if written and written > mark.seconds else max(now, mark.seconds + 1)
        if marks.filter(name=CONTENTS, seconds=mark.seconds).update(digest=digest, seconds=latest):
            return Snapshot.of({"last_updated": latest})
    raise Refused(503, "The categories are changing. Ask again.")


def _digest(manager: ModelReferenceManager) -> str:
    """Of both forms of every category, or "" if there are no categories."""
    parts = []
    for name in manager.list_categories():
        for domain in AuditDomain:
            failures = manager._failures()
            found = manager._served(name, domain)
            if found is None and manager._failures() > failures:
                raise Refused(503, UNREADABLE)
            parts.append((name, found and found.etag))
    return hashlib.sha256(Snapshot.of(parts).body).hexdigest() if parts else ""
