"""The enumerations and type aliases that the other modules share."""

from enum import StrEnum
from typing import Any

Record = dict[str, Any]
Records = dict[str, Record]


class ReplicateMode(StrEnum):
    PRIMARY = "primary"
    REPLICA = "replica"


class AuditDomain(StrEnum):
    """Which of a record's two forms is meant."""

    V2 = "v2"
    LEGACY = "legacy"


class AuditOperation(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    DELETE = "delete"


class Format(StrEnum):
    """What a source holds."""

    V2 = "v2"
    HORDE_LEGACY = "horde-legacy"
