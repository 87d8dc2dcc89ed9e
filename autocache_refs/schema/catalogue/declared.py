"""For any other database: the cascades that the models declare."""

from collections.abc import Hashable
from typing import Any

from django.apps import apps
from django.db.models import DO_NOTHING

from autocache_refs.schema.catalogue.facts import Facts


def fingerprint(cursor: Any, database: str) -> Hashable:
    return "declared"


def read(cursor: Any, fingerprint: Any) -> Facts:
    facts = Facts()
    for model in apps.get_models(include_auto_created=True):
        for each in model._meta.local_concrete_fields:
            remote: Any = each.remote_field
            if remote is None or isinstance(remote.model, str) or not getattr(each, "db_constraint", False):
                continue
            # DO_NOTHING is how a hand-written ON DELETE clause is declared.
            if remote.on_delete is DO_NOTHING or hasattr(remote.on_delete, "operation"):
                facts.foreign_key(model._meta.db_table, remote.model._meta.db_table, None, "CASCADE", "")
    return facts
