\echo Use "ALTER EXTENSION upprov UPDATE" to load this file. \quit

-- No name may resolve to what somebody else has put in the extension's schema.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Writers lock these in any order, so waiting for one while holding another could deadlock. Each
-- attempt waits only for the table that stopped the last one, and gives all back if it fails.
DO $$
DECLARE
    command text;
    is_table boolean;
    awaited text;
BEGIN
    LOOP
        command := NULL;
        BEGIN
            IF awaited IS NOT NULL THEN
                EXECUTE awaited;
            END IF;
            FOR command, is_table IN
                SELECT format('LOCK ONLY %s IN %s MODE', oid::regclass,
                              CASE WHEN is_own THEN 'ACCESS EXCLUSIVE' ELSE 'SHARE ROW EXCLUSIVE' END),
                       relkind <> 'v'
                FROM pg_class c, LATERAL (SELECT EXISTS (
                    SELECT FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
                    WHERE (classid, objid, deptype, extname) = (c.tableoid, c.oid, 'e', 'upprov'))) o(is_own)
                WHERE is_own AND relkind IN ('r', 'v')
                   OR oid IN (SELECT tgrelid FROM pg_trigger
                              WHERE tgname ~ '^[!~]upprov_' AND tgenabled IN ('O', 'R'))
                ORDER BY relkind = 'v', oid
            LOOP
                EXECUTE command || ' NOWAIT';
            END LOOP;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            -- The wait itself has run into lock_timeout.
            IF command IS NULL THEN
                RAISE;
            END IF;
            -- Locking a view locks its tables too, one after another.
            awaited := CASE WHEN is_table THEN command END;
        END;
        PERFORM pg_sleep(0.01);
    END LOOP;
END $$;

-- A regclass, except that the name of a table that a dump left out is read as no table.
CREATE TYPE upprov.dumped_regclass;

CREATE FUNCTION upprov.dumped_regclass_in(cstring)
RETURNS upprov.dumped_regclass
LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'dumped_regclass_in';

CREATE FUNCTION upprov.dumped_regclass_out(upprov.dumped_regclass)
RETURNS cstring
LANGUAGE internal STABLE STRICT PARALLEL SAFE AS 'regclassout';

CREATE TYPE upprov.dumped_regclass (
    INPUT = upprov.dumped_regclass_in, OUTPUT = upprov.dumped_regclass_out, LIKE = regclass
);
CREATE CAST (upprov.dumped_regclass AS regclass) WITHOUT FUNCTION AS IMPLICIT;
COMMENT ON CAST (upprov.dumped_regclass AS regclass) IS 'the table';
CREATE CAST (upprov.dumped_regclass AS oid) WITHOUT FUNCTION AS IMPLICIT;
COMMENT ON CAST (upprov.dumped_regclass AS oid) IS 'the table''s OID';

-- The columns whose values history does not keep.
CREATE TABLE upprov.exclusions (
    table_id bigint NOT NULL,
    position integer NOT NULL
);
SELECT pg_extension_config_dump('upprov.exclusions', '');

-- The view lets go of the column meanwhile. Dropping it would take users' views with it.
CREATE OR REPLACE VIEW @extschema@.prov_tables AS
SELECT NULL::regclass AS relation, NULL::timestamptz AS since, NULL::bigint AS history_bytes,
       NULL::boolean AS exact_only;
CREATE CAST (regclass AS upprov.dumped_regclass) WITHOUT FUNCTION AS ASSIGNMENT;
ALTER TABLE upprov.tables ALTER relation TYPE upprov.dumped_regclass;
DROP CAST (regclass AS upprov.dumped_regclass);
ALTER TABLE upprov.tables ADD key integer[], ADD key_is_unique boolean;
CREATE INDEX tables_by_id ON upprov.tables (id);
CREATE OR REPLACE VIEW @extschema@.prov_tables WITH (security_barrier) AS
SELECT relation::regclass, since,
       coalesce((SELECT bytes FROM upprov.history_bytes() h WHERE h.table_id = t.id), 0)
           AS history_bytes,
       exact_only,
       ARRAY(SELECT c.name::name FROM upprov.exclusions e JOIN upprov.columns c USING (table_id, position)
             WHERE e.table_id = t.id AND c.name IS NOT NULL ORDER BY position) AS excluded
FROM upprov.tables t JOIN upprov.inputs ON table_id = id
WHERE relation::oid <> 0 AND id <> ALL ((SELECT upprov.hidden_tables())::integer[]);

ALTER TABLE upprov.columns ADD dropped_name text;

ALTER FUNCTION upprov.statements_of RENAME TO former_statements_of;

CREATE FUNCTION upprov.statements_of(id bigint, part integer, committed_at timestamptz)
RETURNS TABLE (relation regclass, class text, sql text, rows bigint,
               statement_name text, command_name text, class_reason text)
LANGUAGE c STABLE STRICT COST 1000 ROWS 3 AS 'MODULE_PATHNAME', 'statements_of';

CREATE FUNCTION upprov.positions_of(names text[])
RETURNS timestamptz[]
LANGUAGE c STABLE STRICT COST 1000 AS 'MODULE_PATHNAME', 'positions_of';

CREATE FUNCTION upprov.find_wanted_names(internal)
RETURNS internal
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'find_wanted_names';

-- Where a query compares an argument with some names, the planner replaces these with true and the names.
CREATE FUNCTION upprov.is_asked_for(one text, other text)
RETURNS boolean
LANGUAGE sql STABLE SUPPORT upprov.find_wanted_names AS 'SELECT false';

CREATE FUNCTION upprov.wanted_names(one text, other text)
RETURNS text[]
LANGUAGE sql STABLE SUPPORT upprov.find_wanted_names AS 'SELECT NULL::pg_catalog.text[]';

GRANT EXECUTE ON FUNCTION
    upprov.statements_of, upprov.positions_of, upprov.is_asked_for, upprov.wanted_names
TO PUBLIC;

-- A transaction that names no table holds only notes on what it read.
CREATE OR REPLACE VIEW upprov.visible_transactions WITH (security_barrier) AS
SELECT name, id, part, committed_at, role, actor, application, statements & 4294967295 AS statements, rows
FROM (SELECT coalesce(label COLLATE "default", 'tx#' || id) AS name, *
      FROM (SELECT * FROM upprov.transactions UNION ALL SELECT * FROM upprov.own_transaction()) t) t
WHERE tables <> '' AND ((SELECT upprov.hidden_tables() = '{}')
                        OR NOT upprov.table_ids(tables) && (SELECT upprov.hidden_tables()))
  AND (NOT EXISTS (SELECT FROM upprov.tables WHERE end_row = 0)
       OR NOT upprov.table_ids(tables) <@ ARRAY(SELECT d.id::integer FROM upprov.tables d WHERE end_row = 0))
  AND (NOT upprov.is_asked_for(name, name) OR committed_at IS NULL
       OR committed_at = ANY (upprov.positions_of(upprov.wanted_names(name, name))));

CREATE OR REPLACE VIEW @extschema@.prov_statements AS
SELECT t.name AS transaction, s.relation, s.class, s.sql, s.rows,
       s.statement_name, s.command_name, s.class_reason
FROM upprov.visible_transactions t,
     LATERAL upprov.statements_of(t.id, t.part, coalesce(t.committed_at, 'infinity')) s
WHERE NOT upprov.is_asked_for(statement_name, command_name) OR committed_at IS NULL
   OR committed_at = ANY (upprov.positions_of(upprov.wanted_names(statement_name, command_name)));
DROP FUNCTION upprov.former_statements_of;

CREATE FUNCTION @extschema@.prov_changes(name text)
RETURNS TABLE (statement text, relation regclass, change text, key jsonb, old jsonb, new jsonb)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_changes';
COMMENT ON FUNCTION @extschema@.prov_changes IS
    'what a transaction or statement did to rows';

CREATE FUNCTION @extschema@.prov_history(rel regclass, key jsonb)
RETURNS TABLE (version bigint, transaction text, committed_at timestamptz, statement text, "row" jsonb)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'prov_history_by_key';
COMMENT ON FUNCTION @extschema@.prov_history(regclass, jsonb) IS
    'the versions of every row that has had this key';

CREATE FUNCTION @extschema@.prov_diff(valuation jsonb)
RETURNS TABLE (relation regclass, change text, key jsonb, actual jsonb, hypothetical jsonb)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_diff_all';
COMMENT ON FUNCTION @extschema@.prov_diff(jsonb) IS
    'what would turn all tracked tables into their what-ifs';

CREATE FUNCTION @extschema@.prov_report(valuation jsonb)
RETURNS text
LANGUAGE c STABLE COST 10000 AS 'MODULE_PATHNAME', 'prov_report';
COMMENT ON FUNCTION @extschema@.prov_report IS
    'one self-contained HTML page on that repair';

CREATE FUNCTION @extschema@.prov_affected(valuation jsonb)
RETURNS TABLE (transaction text, committed_at timestamptz, relation regclass, rows bigint)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_affected';
COMMENT ON FUNCTION @extschema@.prov_affected IS
    'the later transactions that would have written other rows or values';

CREATE FUNCTION @extschema@.prov_overwrites(valuation jsonb)
RETURNS TABLE (relation regclass, key jsonb, "column" name, transaction text, kind text,
               was jsonb, would_be jsonb, written jsonb)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_overwrites';
COMMENT ON FUNCTION @extschema@.prov_overwrites IS
    'the cells where a later constant replaced a value that differs in that world';

CREATE FUNCTION @extschema@.prov_ignoring_write_backs(valuation jsonb)
RETURNS jsonb
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_ignoring_write_backs';
COMMENT ON FUNCTION @extschema@.prov_ignoring_write_backs IS
    'the valuation in whose world a constant that a column already held left it alone';

CREATE FUNCTION @extschema@.prov_track(rel regclass, add_column boolean)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_track_table';
COMMENT ON FUNCTION @extschema@.prov_track(regclass, boolean) IS
    'starts recording history, with the column prov or without';

CREATE FUNCTION @extschema@.prov_track(
    rel regclass, label_column name, exact_only boolean, add_column boolean)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_track_with';
COMMENT ON FUNCTION @extschema@.prov_track(regclass, name, boolean, boolean) IS
    'starts recording history, with the column prov or without';

CREATE FUNCTION @extschema@.prov_track_schema(schema regnamespace, add_column boolean DEFAULT false)
RETURNS TABLE (relation regclass, status text)
LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'prov_track_schema';
COMMENT ON FUNCTION @extschema@.prov_track_schema IS
    'tracks the tables of a schema, and those that come into it later';

CREATE FUNCTION @extschema@.prov_untrack_schema(schema regnamespace)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_untrack_schema';
COMMENT ON FUNCTION @extschema@.prov_untrack_schema IS
    'untracks the tables of a schema, and leaves later ones alone';

CREATE FUNCTION @extschema@.prov(tuple anyelement)
RETURNS @extschema@.upexpr
LANGUAGE c STABLE STRICT COST 100 AS 'MODULE_PATHNAME', 'prov';
COMMENT ON FUNCTION @extschema@.prov IS
    'the provenance of a row, also of a table without the column prov';

-- The moments at which a table's triggers stopped or resumed recording.
CREATE TABLE upprov.gaps (
    table_id bigint NOT NULL,
    moment timestamptz NOT NULL,
    is_in_history boolean NOT NULL
);

CREATE FUNCTION @extschema@.prov_exclude(rel regclass, VARIADIC columns name[])
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_exclude';
COMMENT ON FUNCTION @extschema@.prov_exclude(regclass, name[]) IS
    'keeps the values of these columns out of history from now on';

CREATE FUNCTION @extschema@.prov_forget(before timestamptz)
RETURNS timestamptz
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_forget_all';
COMMENT ON FUNCTION @extschema@.prov_forget(timestamptz) IS
    'drops the older history of every table, and returns the cutoff that it used';

-- Clients that have read prov as a string bind it as one.
CREATE CAST (text AS @extschema@.upexpr) WITH INOUT AS ASSIGNMENT;
COMMENT ON CAST (text AS @extschema@.upexpr) IS 'reads the text form';
CREATE CAST (varchar AS @extschema@.upexpr) WITH INOUT AS ASSIGNMENT;
COMMENT ON CAST (varchar AS @extschema@.upexpr) IS 'reads the text form';

-- What a schema change gave each row with history, where that cannot be computed again.
CREATE TABLE upprov.fills (
    row_id bigint NOT NULL,
    table_id integer NOT NULL,
    position integer NOT NULL,
    inputs bigint NOT NULL,
    value bytea
);
CREATE INDEX fills_by_row ON upprov.fills (row_id);
SELECT pg_extension_config_dump('upprov.fills', '');

-- What a table without the column prov needs to number its rows, and its records no longer tell.
CREATE TABLE upprov.carried_rows (
    block bigint NOT NULL,
    table_id bigint NOT NULL,
    body bytea NOT NULL
);
CREATE INDEX carried_rows_by_block ON upprov.carried_rows (block);

-- The schemas whose new tables are tracked.
CREATE TABLE upprov.schemas (
    schema text NOT NULL,
    add_column boolean NOT NULL
);

-- The tables whose history was begun or continued in this very database. No dump holds it.
CREATE TABLE upprov.local_tables (
    table_id bigint NOT NULL
);
INSERT INTO upprov.local_tables SELECT id FROM upprov.tables;
SELECT pg_extension_config_dump('upprov.gaps', '');
SELECT pg_extension_config_dump('upprov.carried_rows', '');
SELECT pg_extension_config_dump('upprov.schemas', '');

-- The histories of two databases number their rows and transactions alike, and must not mix.
CREATE FUNCTION upprov.refuse_merge()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'refuse_merge';

DO $$
DECLARE
    member record;
    grantee text;
BEGIN
    FOR member IN
        SELECT c.oid::regclass AS name, relowner, relacl FROM pg_class c, pg_depend
        WHERE (classid, objid, deptype) = ('pg_class'::regclass, c.oid, 'e') AND relkind = 'r'
          AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'upprov')
    LOOP
        EXECUTE format(
            'CREATE TRIGGER refuse_merge BEFORE INSERT ON %1$s '
            'FOR EACH STATEMENT EXECUTE FUNCTION upprov.refuse_merge(); '
            'ALTER TABLE %1$s ENABLE ALWAYS TRIGGER refuse_merge', member.name);
        CONTINUE WHEN member.name NOT IN ('upprov.gaps'::regclass, 'upprov.fills'::regclass,
                                          'upprov.carried_rows'::regclass, 'upprov.schemas'::regclass,
                                          'upprov.local_tables'::regclass, 'upprov.exclusions'::regclass);
        FOR grantee IN
            SELECT DISTINCT coalesce(nullif(a.grantee, 0)::regrole::text, 'PUBLIC')
            FROM aclexplode(member.relacl) a WHERE a.grantee <> member.relowner
        LOOP
            EXECUTE format('REVOKE ALL ON %s FROM %s', member.name, grantee);
        END LOOP;
        EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', member.name);
        EXECUTE format(
            'CREATE TRIGGER refuse_write BEFORE INSERT OR UPDATE OR DELETE ON %s '
            'FOR EACH STATEMENT EXECUTE FUNCTION upprov.refuse_write()', member.name);
    END LOOP;

    FOR grantee IN
        SELECT DISTINCT coalesce(nullif(a.grantee, 0)::regrole::text, 'PUBLIC')
        FROM pg_proc p, aclexplode(coalesce(proacl, acldefault('f', proowner))) a
        WHERE p.oid = 'upprov.refuse_merge'::regproc AND a.grantee <> proowner
    LOOP
        EXECUTE format('REVOKE ALL ON FUNCTION upprov.refuse_merge FROM %s', grantee);
    END LOOP;
END $$;

-- Under 0.1.0, a restore with --disable-triggers left triggers that a replica's writes pass by.
DO $$
DECLARE
    command text;
BEGIN
    FOR command IN
        SELECT format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', tgrelid::regclass, tgname)
        FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
        WHERE pronamespace = 'upprov'::regnamespace AND tgname ~ '^[!~]upprov_' AND tgenabled IN ('O', 'R')
    LOOP
        EXECUTE command;
    END LOOP;
END $$;

CREATE FUNCTION @extschema@.prov_enter(valuation jsonb)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_enter';
COMMENT ON FUNCTION @extschema@.prov_enter IS
    'has queries read tracked tables as they would be under the valuation';

CREATE FUNCTION @extschema@.prov_enter_as_of(moment timestamptz)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_enter_as_of';
COMMENT ON FUNCTION @extschema@.prov_enter_as_of IS
    'has queries read tracked tables as they were';

CREATE FUNCTION @extschema@.prov_leave()
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_leave';
COMMENT ON FUNCTION @extschema@.prov_leave IS
    'has queries read the real tables again';

-- Policies and SECURITY DEFINER functions see that world too, so entering takes a grant.
REVOKE ALL ON FUNCTION @extschema@.prov_enter(jsonb), @extschema@.prov_enter_as_of(timestamptz) FROM PUBLIC;

CREATE FUNCTION @extschema@.prov_instead(name text, VARIADIC sql text[])
RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'prov_instead';
COMMENT ON FUNCTION @extschema@.prov_instead IS
    'the valuation in which a transaction or command ran this SQL in its place';

CREATE FUNCTION @extschema@.prov_keeping(VARIADIC tables regclass[])
RETURNS jsonb
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_keeping';
COMMENT ON FUNCTION @extschema@.prov_keeping IS
    'the valuation in which these tables are at every moment as they really were';

CREATE FUNCTION @extschema@.prov_aborting(valuation jsonb)
RETURNS jsonb
LANGUAGE c STABLE COST 10000 AS 'MODULE_PATHNAME', 'prov_aborting';
COMMENT ON FUNCTION @extschema@.prov_aborting IS
    'the valuation that also switches off every transaction that would have failed';

-- While commands are run again, these are called in place of functions that would leave a trace.
CREATE FUNCTION upprov.stand_in(internal)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'stand_in';

CREATE FUNCTION upprov.stable_stand_in(internal)
RETURNS void
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'stand_in';

-- A COPY calls this with each row that it is given, if a trigger could make another of it.
CREATE FUNCTION upprov.copied_row(record)
RETURNS boolean
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'copied_row';

GRANT EXECUTE ON FUNCTION upprov.stand_in, upprov.stable_stand_in, upprov.copied_row TO PUBLIC;

-- Release 0.1.0 also let a subscription feed a tracked table that has no key.
DO $$
DECLARE
    keyless regclass;
BEGIN
    FOR keyless IN
        SELECT tgrelid FROM pg_trigger
        WHERE tgname = '~upprov_stamp'
          AND EXISTS (SELECT FROM pg_subscription_rel
                      WHERE srrelid = tgrelid OR srrelid IN (SELECT pg_partition_ancestors(tgrelid)))
          AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = tgrelid AND indimmediate
                                                 AND (indisprimary OR indisreplident))
    LOOP
        RAISE WARNING 'tracked table % has no key, so its subscription skips updates and deletes', keyless
            USING HINT = 'Compare it with the publisher. Then give it a primary key, or untrack it.';
    END LOOP;
END $$;
