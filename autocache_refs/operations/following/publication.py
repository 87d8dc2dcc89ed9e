"""The publication, and keeping it from ever making a write fail.

PostgreSQL refuses to update or delete from a published table that has no replica identity. So tables
are published one by one, never by schema or by partitioned parent, and each is first given the identity
FULL, which unlike a primary key cannot be dropped by a migration.
"""

from contextlib import suppress
from typing import Any, NamedTuple

from django.db import Error, IntegrityError, OperationalError, ProgrammingError

from autocache_refs.operations.following.server import SetupError, run
from autocache_refs.schema.catalogue.facts import short_name

PUBLICATION = "autocache"
GUARD = "autocache_guard"
_ACTIONS = "publish = 'insert, update, delete, truncate', publish_via_partition_root = false"

# Conditions on a row `c` of pg_class.
_HAS_KEY = """EXISTS (SELECT FROM pg_catalog.pg_index i WHERE i.indrelid = c.oid AND i.indisvalid
    AND i.indimmediate
    AND CASE c.relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END)"""
# From version 18, an identity may not include a generated column that is not published.
_GENERATES = """(current_setting('server_version_num')::int >= 180000 AND EXISTS (
    SELECT FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid AND a.attgenerated <> ''))"""
# Nor may it be FULL where any publication lists columns.
_LISTED = """EXISTS (SELECT FROM pg_catalog.pg_publication_rel o WHERE o.prattrs IS NOT NULL
    AND o.prrelid IN (SELECT c.oid UNION SELECT relid FROM pg_catalog.pg_partition_ancestors(c.oid)))"""

_RELATIONS = f"""
SELECT c.relname, format('%%I.%%I', n.nspname, c.relname), c.relkind::text, c.relpersistence = 'p',
    pg_has_role(c.relowner, 'USAGE'), c.relreplident = 'f', {_HAS_KEY}, NOT ({_GENERATES} OR {{listed}}),
    r.oid IS NOT NULL, coalesce(p.puballtables OR (r.oid IS NOT NULL AND {{unfiltered}}), false),
    concat_ws(' ', c.oid, c.xmin, n.nspname, r.oid, p.xmin,
        (SELECT sum(hashtext(a.xmin::text)) FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid),
        (SELECT sum(hashtext(h.xmin::text)) FROM pg_catalog.pg_inherits h WHERE h.inhrelid = c.oid),
        (SELECT sum(hashtext(e.xmin::text)) FROM pg_catalog.pg_enum e))
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_catalog.pg_publication p ON p.pubname = '{PUBLICATION}'
LEFT JOIN pg_catalog.pg_publication_rel r ON r.prpubid = p.oid AND r.prrelid = c.oid
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't' AND c.oid >= 16384
    AND (lower(c.relname) = ANY(%s) OR c.relname ~ '[^ -~]')"""

# It must not break anybody's DDL, whatever goes wrong in it. A namesake is dropped, since one that was
# replaced would still belong to whoever had made it.
_GUARD = f"""
DROP FUNCTION IF EXISTS {GUARD}();
CREATE FUNCTION {GUARD}() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE unsafe regclass;
BEGIN
    FOR unsafe IN
        SELECT c.oid FROM pg_publication p
        JOIN pg_publication_rel r ON r.prpubid = p.oid JOIN pg_class c ON c.oid = r.prrelid
        WHERE p.pubname = '{PUBLICATION}'
            AND CASE c.relreplident WHEN 'f' THEN {_GENERATES} ELSE NOT {_HAS_KEY} END
    LOOP
        EXECUTE format('ALTER PUBLICATION {PUBLICATION} DROP TABLE ONLY %s', unsafe);
    END LOOP;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING '{GUARD}: %', SQLERRM;
END $$;
CREATE EVENT TRIGGER {GUARD} ON ddl_command_end WHEN TAG IN ('ALTER TABLE', 'DROP INDEX')
EXECUTE FUNCTION {GUARD}()"""


class Source(NamedTuple):
    """A relation whose rows a watched table has or shows."""

    name: str
    sql_name: str
    kind: str
    logged: bool
    owned: bool
    full: bool
    has_key: bool
    may_be_full: bool
    listed: bool  # in the publication by name, if perhaps in part
    published: bool
    version: str  # changes with any DDL that could change its rows, or hide a write to them

    @property
    def has_rows(self) -> bool:
        return self.kind not in ("p", "v")

    @property
    def publishable(self) -> bool:
        return self.kind == "r" and self.logged and (self.may_be_full or self.has_key)

    def why_unfollowed(self, role: str) -> str | None:
        if not self.has_rows or (self.published and self.kind == "r" and self.logged):
            return None
        if self.kind != "r":
            return f"{self.sql_name} is a {'materialized view' if self.kind == 'm' else 'foreign table'}."
        if not self.logged:
            return f"{self.sql_name} is unlogged. Run `ALTER TABLE {self.sql_name} SET LOGGED`."
        if not self.publishable:
            return f"{self.sql_name} cannot have the replica identity FULL, and has no other."
        if not self.owned:
            identify = f"ALTER TABLE {self.sql_name} REPLICA IDENTITY FULL; " if self.may_be_full else ""
            return (
                f"{role} does not own {self.sql_name}. As its owner, run "
                f"`{identify}ALTER PUBLICATION {PUBLICATION} ADD TABLE ONLY {self.sql_name}`."
            )
        return f"{self.sql_name} is yet to be published, which needs a moment's lock on it."

    def repairs(self) -> list[str]:
        table, alter = f"ONLY {self.sql_name}", f"ALTER PUBLICATION {PUBLICATION}"
        if not self.owned or self.kind != "r":
            return []
        if not self.publishable:
            return [f"{alter} DROP TABLE {table}"] if self.listed else []
        steps = [f"ALTER TABLE {table} REPLICA IDENTITY FULL"] if self.may_be_full and not self.full else []
        if not self.published:
            # Otherwise a transaction that had already written to it could commit later, unpublished.
            steps.append(f"LOCK TABLE {table} IN SHARE ROW EXCLUSIVE MODE")
            steps += [f"{alter} DROP TABLE {table}"] * self.listed + [f"{alter} ADD TABLE {table}"]
        return steps


def sources(connection: Any, names: list[str]) -> list[Source]:
    filters = connection.pg_version >= 150000
    sql = _RELATIONS.format(
        listed=_LISTED if filters else "false",
        unfiltered="r.prqual IS NULL AND r.prattrs IS NULL" if filters else "true",
    )
    # The server lowers only the ASCII letters of a name, so it sends every name that has others.
    found, wanted = (Source(*row) for row in run(connection, sql, [names])), set(names)
    return [source for source in found if short_name(source.name) in wanted]


def repair(connection: Any, source: Source, role: str) -> str | None:
    """Returns what went wrong, if anything did."""
    try:
        run(connection, "; ".join(source.repairs()))  # sent together, so they are one transaction
    except Error as error:
        if not connection.is_usable():
            raise
        cause = str(error).strip().partition("\n")[0]
        if isinstance(error, ProgrammingError) and PUBLICATION in cause.split():
            return f"{cause}. Run `ALTER PUBLICATION {PUBLICATION} OWNER TO {role}`"
        return cause
    return None


def ensure_publication(connection: Any) -> None:
    ((role, database, complete),) = run(
        connection,
        "SELECT quote_ident(current_user), quote_ident(current_database()), (SELECT pubinsert AND pubupdate "
        "AND pubdelete AND pubtruncate AND NOT pubviaroot FROM pg_catalog.pg_publication WHERE pubname = %s)",
        [PUBLICATION],
    )
    if complete:
        return
    create = f"CREATE PUBLICATION {PUBLICATION}"
    hand_over = f"ALTER PUBLICATION {PUBLICATION} OWNER TO {role}"
    try:
        # One that was changed may have gained tables that are safe only while it leaves out updates.
        run(connection, f"DROP PUBLICATION IF EXISTS {PUBLICATION}; {create} WITH ({_ACTIONS})")
    except IntegrityError as error:
        raise OperationalError("Another follower is making the publication.") from error
    except ProgrammingError as error:
        remedy = f"`GRANT CREATE ON DATABASE {database} TO {role}`"
        if complete is not None:
            remedy = f"`{hand_over}` and {remedy}"
        raise SetupError(f"The publication could not be made: {str(error).strip()}. Run {remedy}.") from error


def install_guard(connection: Any) -> None:
    """An event trigger that unpublishes a table as it loses its identity. Only some roles may make one."""
    if not run(connection, "SELECT 1 FROM pg_catalog.pg_event_trigger WHERE evtname = %s", [GUARD]):
        with suppress(Error):
            run(connection, _GUARD)
