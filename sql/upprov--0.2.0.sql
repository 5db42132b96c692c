\echo Use "CREATE EXTENSION upprov" to load this file. \quit

-- A schema of this name that is already there could belong to anybody, so it is used only if the
-- extension was asked to live in it.
DO $$ BEGIN
    IF current_schema() <> 'upprov' THEN
        CREATE SCHEMA upprov;
    END IF;
END $$;
COMMENT ON SCHEMA upprov IS 'history of tracked tables, and the internals of upprov';
GRANT USAGE ON SCHEMA upprov TO PUBLIC;

-- The type

CREATE TYPE upexpr;

CREATE FUNCTION upexpr_in(cstring)
RETURNS upexpr
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_in';
COMMENT ON FUNCTION upexpr_in IS
    'I/O';

CREATE FUNCTION upexpr_out(upexpr)
RETURNS cstring
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_out';
COMMENT ON FUNCTION upexpr_out IS
    'I/O';

CREATE FUNCTION upexpr_recv(internal)
RETURNS upexpr
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_recv';
COMMENT ON FUNCTION upexpr_recv IS
    'I/O';

CREATE FUNCTION upexpr_send(upexpr)
RETURNS bytea
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_send';
COMMENT ON FUNCTION upexpr_send IS
    'I/O';

CREATE TYPE upexpr (
    INPUT = upexpr_in, OUTPUT = upexpr_out, RECEIVE = upexpr_recv, SEND = upexpr_send,
    STORAGE = extended
);
COMMENT ON TYPE upexpr IS 'provenance expression over input rows and transactions';

-- Clients that have read prov as a string bind it as one.
CREATE CAST (text AS upexpr) WITH INOUT AS ASSIGNMENT;
COMMENT ON CAST (text AS upexpr) IS 'reads the text form';
CREATE CAST (varchar AS upexpr) WITH INOUT AS ASSIGNMENT;
COMMENT ON CAST (varchar AS upexpr) IS 'reads the text form';

CREATE FUNCTION upexpr_eq(upexpr, upexpr)
RETURNS boolean
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_eq';
COMMENT ON FUNCTION upexpr_eq IS
    'implementation of = operator';

CREATE OPERATOR = (
    LEFTARG = upexpr, RIGHTARG = upexpr, FUNCTION = upexpr_eq, COMMUTATOR = =, NEGATOR = <>,
    RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);
COMMENT ON OPERATOR = (upexpr, upexpr) IS 'structurally equal';

CREATE FUNCTION upexpr_ne(upexpr, upexpr)
RETURNS boolean
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_ne';
COMMENT ON FUNCTION upexpr_ne IS
    'implementation of <> operator';

CREATE OPERATOR <> (
    LEFTARG = upexpr, RIGHTARG = upexpr, FUNCTION = upexpr_ne, COMMUTATOR = <>, NEGATOR = =,
    RESTRICT = neqsel, JOIN = neqjoinsel
);
COMMENT ON OPERATOR <> (upexpr, upexpr) IS 'structurally not equal';

CREATE FUNCTION upexpr_lt(upexpr, upexpr)
RETURNS boolean
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_lt';
COMMENT ON FUNCTION upexpr_lt IS
    'implementation of < operator';

CREATE OPERATOR < (
    LEFTARG = upexpr, RIGHTARG = upexpr, FUNCTION = upexpr_lt, COMMUTATOR = >, NEGATOR = >=,
    RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);
COMMENT ON OPERATOR < (upexpr, upexpr) IS 'structurally less than';

CREATE FUNCTION upexpr_le(upexpr, upexpr)
RETURNS boolean
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_le';
COMMENT ON FUNCTION upexpr_le IS
    'implementation of <= operator';

CREATE OPERATOR <= (
    LEFTARG = upexpr, RIGHTARG = upexpr, FUNCTION = upexpr_le, COMMUTATOR = >=, NEGATOR = >,
    RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);
COMMENT ON OPERATOR <= (upexpr, upexpr) IS 'structurally less than or equal';

CREATE FUNCTION upexpr_gt(upexpr, upexpr)
RETURNS boolean
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_gt';
COMMENT ON FUNCTION upexpr_gt IS
    'implementation of > operator';

CREATE OPERATOR > (
    LEFTARG = upexpr, RIGHTARG = upexpr, FUNCTION = upexpr_gt, COMMUTATOR = <, NEGATOR = <=,
    RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);
COMMENT ON OPERATOR > (upexpr, upexpr) IS 'structurally greater than';

CREATE FUNCTION upexpr_ge(upexpr, upexpr)
RETURNS boolean
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_ge';
COMMENT ON FUNCTION upexpr_ge IS
    'implementation of >= operator';

CREATE OPERATOR >= (
    LEFTARG = upexpr, RIGHTARG = upexpr, FUNCTION = upexpr_ge, COMMUTATOR = <=, NEGATOR = <,
    RESTRICT = scalargesel, JOIN = scalargejoinsel
);
COMMENT ON OPERATOR >= (upexpr, upexpr) IS 'structurally greater than or equal';

CREATE FUNCTION upexpr_cmp(upexpr, upexpr)
RETURNS integer
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_cmp';
COMMENT ON FUNCTION upexpr_cmp IS
    'less-equal-greater';

CREATE FUNCTION upexpr_hash(upexpr)
RETURNS integer
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_hash';
COMMENT ON FUNCTION upexpr_hash IS
    'hash';

CREATE FUNCTION upexpr_hash_extended(upexpr, bigint)
RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'upexpr_hash_extended';
COMMENT ON FUNCTION upexpr_hash_extended IS
    'hash';

CREATE OPERATOR CLASS upexpr_ops DEFAULT FOR TYPE upexpr USING btree AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 upexpr_cmp(upexpr, upexpr);
CREATE OPERATOR CLASS upexpr_ops DEFAULT FOR TYPE upexpr USING hash AS
    OPERATOR 1 =, FUNCTION 1 upexpr_hash(upexpr), FUNCTION 2 upexpr_hash_extended(upexpr, bigint);
COMMENT ON OPERATOR CLASS upexpr_ops USING btree IS 'structural order of expressions';
COMMENT ON OPERATOR FAMILY upexpr_ops USING btree IS 'structural order of expressions';
COMMENT ON OPERATOR CLASS upexpr_ops USING hash IS 'structural equality of expressions';
COMMENT ON OPERATOR FAMILY upexpr_ops USING hash IS 'structural equality of expressions';

-- Expressions

CREATE FUNCTION prov_var(name text)
RETURNS upexpr
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_var';
COMMENT ON FUNCTION prov_var IS
    'the variable of this name';

CREATE FUNCTION prov_insert(a upexpr, p upexpr)
RETURNS upexpr
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_insert';
COMMENT ON FUNCTION prov_insert IS
    'a +I p, in normal form';

CREATE FUNCTION prov_delete(a upexpr, p upexpr)
RETURNS upexpr
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_delete';
COMMENT ON FUNCTION prov_delete IS
    'a - p, in normal form';

CREATE FUNCTION prov_modify(target upexpr, sources upexpr, p upexpr)
RETURNS upexpr
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_modify';
COMMENT ON FUNCTION prov_modify IS
    'target +M (sources *M p), in normal form';

CREATE FUNCTION upprov.add_to_sum(internal, upexpr)
RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'add_to_sum';

CREATE FUNCTION upprov.finish_sum(internal)
RETURNS upexpr
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'finish_sum';

CREATE AGGREGATE prov_sum(upexpr) (
    SFUNC = upprov.add_to_sum, STYPE = internal, FINALFUNC = upprov.finish_sum, PARALLEL = SAFE
);
COMMENT ON AGGREGATE prov_sum(upexpr) IS 'the sum of the non-null expressions; 0 if there is none';

CREATE FUNCTION prov_normalize(e upexpr)
RETURNS upexpr
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_normalize';
COMMENT ON FUNCTION prov_normalize IS
    'the expression in normal form, zeros removed';

CREATE FUNCTION prov_expand(e upexpr)
RETURNS upexpr
LANGUAGE c STABLE STRICT COST 1000 AS 'MODULE_PATHNAME', 'prov_expand';
COMMENT ON FUNCTION prov_expand IS
    'the expression with each anchor written out';

CREATE FUNCTION prov_size(e upexpr)
RETURNS numeric
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_size';
COMMENT ON FUNCTION prov_size IS
    'the number of nodes of the expression as a tree';

CREATE FUNCTION prov_variables(e upexpr)
RETURNS text[]
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_variables';
COMMENT ON FUNCTION prov_variables IS
    'the sorted names of the variables';

CREATE FUNCTION prov_dot(e upexpr)
RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_dot';
COMMENT ON FUNCTION prov_dot IS
    'a Graphviz drawing of the expression';

-- Evaluation. A function that reads history is parallel unsafe, since only the backend itself knows
-- what its transaction has not written yet.

CREATE FUNCTION prov_without(VARIADIC names text[])
RETURNS jsonb
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_without';
COMMENT ON FUNCTION prov_without IS
    'the valuation that switches these transactions and rows off';

CREATE FUNCTION prov_instead(name text, VARIADIC sql text[])
RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'prov_instead';
COMMENT ON FUNCTION prov_instead IS
    'the valuation in which a transaction or command ran this SQL in its place';

CREATE FUNCTION prov_keeping(VARIADIC tables regclass[])
RETURNS jsonb
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_keeping';
COMMENT ON FUNCTION prov_keeping IS
    'the valuation in which these tables are at every moment as they really were';

CREATE FUNCTION prov_aborting(valuation jsonb)
RETURNS jsonb
LANGUAGE c STABLE COST 10000 AS 'MODULE_PATHNAME', 'prov_aborting';
COMMENT ON FUNCTION prov_aborting IS
    'the valuation that also switches off every transaction that would have failed';

CREATE FUNCTION prov_eval(e upexpr, valuation jsonb)
RETURNS boolean
LANGUAGE c STABLE STRICT COST 2 AS 'MODULE_PATHNAME', 'prov_eval';
COMMENT ON FUNCTION prov_eval IS
    'whether the row exists under a Boolean valuation';

CREATE FUNCTION prov_eval_set(e upexpr, valuation jsonb, universe text[])
RETURNS text[]
LANGUAGE c STABLE STRICT COST 20 AS 'MODULE_PATHNAME', 'prov_eval_set';
COMMENT ON FUNCTION prov_eval_set IS
    'the members that may see the row';

CREATE FUNCTION prov_eval_trust(e upexpr, valuation jsonb, threshold float8)
RETURNS boolean
LANGUAGE c STABLE STRICT COST 2 AS 'MODULE_PATHNAME', 'prov_eval_trust';
COMMENT ON FUNCTION prov_eval_trust IS
    'whether the row exists when only what scores above the threshold counts';

CREATE FUNCTION prov_visible_to(valuation jsonb, member text)
RETURNS jsonb
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_visible_to';
COMMENT ON FUNCTION prov_visible_to IS
    'the Boolean valuation that a set valuation implies for one member';

CREATE FUNCTION prov_trusted(valuation jsonb, threshold float8)
RETURNS jsonb
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_trusted';
COMMENT ON FUNCTION prov_trusted IS
    'the Boolean valuation that trust scores imply';

CREATE FUNCTION prov_eval_in(
    e upexpr, valuation jsonb, zero anyelement, one anyelement,
    plus regprocedure, times regprocedure, minus regprocedure)
RETURNS anyelement
LANGUAGE c STABLE STRICT COST 1000 AS 'MODULE_PATHNAME', 'prov_eval_in';
COMMENT ON FUNCTION prov_eval_in IS
    'the value of the expression in a structure made from a semiring';

CREATE FUNCTION prov_check_structure(
    samples anyarray, zero anyelement, one anyelement,
    plus regprocedure, times regprocedure, minus regprocedure)
RETURNS TABLE (law text, counterexample text)
LANGUAGE c STABLE ROWS 5 AS 'MODULE_PATHNAME', 'prov_check_structure';
COMMENT ON FUNCTION prov_check_structure IS
    'the laws of an update structure that fail on the samples';

-- Tracking, what-if and repair

CREATE FUNCTION prov_track(
    rel regclass, label_column name DEFAULT NULL, exact_only boolean DEFAULT false)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_track';
COMMENT ON FUNCTION prov_track(regclass, name, boolean) IS
    'adds the column prov and starts recording history';

CREATE FUNCTION prov_track(rel regclass, add_column boolean)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_track_table';
COMMENT ON FUNCTION prov_track(regclass, boolean) IS
    'starts recording history, with the column prov or without';

CREATE FUNCTION prov_track(
    rel regclass, label_column name, exact_only boolean, add_column boolean)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_track_with';
COMMENT ON FUNCTION prov_track(regclass, name, boolean, boolean) IS
    'starts recording history, with the column prov or without';

CREATE FUNCTION prov_track_schema(schema regnamespace, add_column boolean DEFAULT false)
RETURNS TABLE (relation regclass, status text)
LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'prov_track_schema';
COMMENT ON FUNCTION prov_track_schema IS
    'tracks the tables of a schema, and those that come into it later';

CREATE FUNCTION prov_untrack_schema(schema regnamespace)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_untrack_schema';
COMMENT ON FUNCTION prov_untrack_schema IS
    'untracks the tables of a schema, and leaves later ones alone';

CREATE FUNCTION prov(tuple anyelement)
RETURNS upexpr
LANGUAGE c STABLE STRICT COST 100 AS 'MODULE_PATHNAME', 'prov';
COMMENT ON FUNCTION prov IS
    'the provenance of a row, also of a table without the column prov';

CREATE FUNCTION prov_untrack(rel regclass)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_untrack';
COMMENT ON FUNCTION prov_untrack IS
    'removes the column prov, the history and all else that tracking added';

CREATE FUNCTION prov_what_if(rel anyelement, valuation jsonb)
RETURNS SETOF anyelement
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'prov_what_if';
COMMENT ON FUNCTION prov_what_if IS
    'the table as it would be under the valuation';

CREATE FUNCTION prov_diff(rel anyelement, valuation jsonb)
RETURNS TABLE (change text, actual anyelement, hypothetical anyelement)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_diff';
COMMENT ON FUNCTION prov_diff(anyelement, jsonb) IS
    'what would turn the table into its what-if';

CREATE FUNCTION prov_annotated(rel anyelement, normal_form boolean DEFAULT true)
RETURNS SETOF anyelement
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'prov_annotated';
COMMENT ON FUNCTION prov_annotated IS
    'every tuple that could be in the table, with its self-contained provenance';

CREATE FUNCTION prov_caveats(valuation jsonb)
RETURNS TABLE (kind text, relation regclass, transaction text, detail text)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'prov_caveats';
COMMENT ON FUNCTION prov_caveats IS
    'why a what-if may be inexact, or could not have arisen';

CREATE FUNCTION prov_undo(
    valuation jsonb, dry_run boolean DEFAULT false, force boolean DEFAULT false)
RETURNS TABLE (relation regclass, inserted bigint, updated bigint, deleted bigint)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'prov_undo';
COMMENT ON FUNCTION prov_undo IS
    'makes every tracked table equal its what-if, or changes nothing';

CREATE FUNCTION prov_as_of(rel anyelement, moment timestamptz)
RETURNS SETOF anyelement
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'prov_as_of';
COMMENT ON FUNCTION prov_as_of IS
    'the table as it was';

CREATE FUNCTION prov_enter(valuation jsonb)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_enter';
COMMENT ON FUNCTION prov_enter IS
    'has queries read tracked tables as they would be under the valuation';

CREATE FUNCTION prov_enter_as_of(moment timestamptz)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_enter_as_of';
COMMENT ON FUNCTION prov_enter_as_of IS
    'has queries read tracked tables as they were';

CREATE FUNCTION prov_leave()
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_leave';
COMMENT ON FUNCTION prov_leave IS
    'has queries read the real tables again';

-- Policies and SECURITY DEFINER functions see that world too, so entering takes a grant.
REVOKE ALL ON FUNCTION @extschema@.prov_enter(jsonb), @extschema@.prov_enter_as_of(timestamptz) FROM PUBLIC;

CREATE FUNCTION prov_history(prov upexpr)
RETURNS TABLE (version bigint, transaction text, committed_at timestamptz, statement text, "row" jsonb)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'prov_history';
COMMENT ON FUNCTION prov_history(upexpr) IS
    'how this version of a row came to be';

CREATE FUNCTION prov_changes(name text)
RETURNS TABLE (statement text, relation regclass, change text, key jsonb, old jsonb, new jsonb)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_changes';
COMMENT ON FUNCTION prov_changes IS
    'what a transaction or statement did to rows';

CREATE FUNCTION prov_history(rel regclass, key jsonb)
RETURNS TABLE (version bigint, transaction text, committed_at timestamptz, statement text, "row" jsonb)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'prov_history_by_key';
COMMENT ON FUNCTION prov_history(regclass, jsonb) IS
    'the versions of every row that has had this key';

CREATE FUNCTION prov_diff(valuation jsonb)
RETURNS TABLE (relation regclass, change text, key jsonb, actual jsonb, hypothetical jsonb)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_diff_all';
COMMENT ON FUNCTION prov_diff(jsonb) IS
    'what would turn all tracked tables into their what-ifs';

CREATE FUNCTION prov_report(valuation jsonb)
RETURNS text
LANGUAGE c STABLE COST 10000 AS 'MODULE_PATHNAME', 'prov_report';
COMMENT ON FUNCTION prov_report IS
    'one self-contained HTML page on that repair';

CREATE FUNCTION prov_affected(valuation jsonb)
RETURNS TABLE (transaction text, committed_at timestamptz, relation regclass, rows bigint)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_affected';
COMMENT ON FUNCTION prov_affected IS
    'the later transactions that would have written other rows or values';

CREATE FUNCTION prov_overwrites(valuation jsonb)
RETURNS TABLE (relation regclass, key jsonb, "column" name, transaction text, kind text,
               was jsonb, would_be jsonb, written jsonb)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'prov_overwrites';
COMMENT ON FUNCTION prov_overwrites IS
    'the cells where a later constant replaced a value that differs in that world';

CREATE FUNCTION prov_ignoring_write_backs(valuation jsonb)
RETURNS jsonb
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'prov_ignoring_write_backs';
COMMENT ON FUNCTION prov_ignoring_write_backs IS
    'the valuation in whose world a constant that a column already held left it alone';

CREATE FUNCTION prov_verify(rel regclass)
RETURNS TABLE (problem text)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'prov_verify';
COMMENT ON FUNCTION prov_verify IS
    'where the table and its history disagree';

CREATE FUNCTION prov_exclude(rel regclass, VARIADIC columns name[])
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_exclude';
COMMENT ON FUNCTION prov_exclude(regclass, name[]) IS
    'keeps the values of these columns out of history from now on';

CREATE FUNCTION prov_forget(rel regclass, before timestamptz)
RETURNS timestamptz
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_forget';
COMMENT ON FUNCTION prov_forget(regclass, timestamptz) IS
    'drops older history, and returns the cutoff that it used';

CREATE FUNCTION prov_forget(before timestamptz)
RETURNS timestamptz
LANGUAGE c AS 'MODULE_PATHNAME', 'prov_forget_all';
COMMENT ON FUNCTION prov_forget(timestamptz) IS
    'drops the older history of every table, and returns the cutoff that it used';

-- History. The library writes these tables directly and knows their columns by position. No index
-- is unique, so that no writer ever waits for another here.

-- Below, no name may resolve to what somebody else has put in the extension's schema.
SET LOCAL search_path = pg_catalog, pg_temp;

CREATE SEQUENCE upprov.last_row;
CREATE SEQUENCE upprov.last_transaction;
CREATE SEQUENCE upprov.last_serial;
CREATE SEQUENCE upprov.last_position;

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

CREATE TABLE upprov.tables (
    id bigint NOT NULL,
    relation upprov.dumped_regclass NOT NULL,
    exact_only boolean NOT NULL,
    first_row bigint NOT NULL,
    end_row bigint NOT NULL,
    key integer[],
    key_is_unique boolean
);
CREATE INDEX tables_by_id ON upprov.tables (id);

CREATE TABLE upprov.columns (
    table_id bigint NOT NULL,
    position integer NOT NULL,
    name text,
    type text NOT NULL,
    collation_name text,
    encoding text NOT NULL,
    fill bytea,
    dropped_name text
);
CREATE INDEX columns_by_table ON upprov.columns (table_id);

-- The columns whose values history does not keep.
CREATE TABLE upprov.exclusions (
    table_id bigint NOT NULL,
    position integer NOT NULL
);

CREATE TABLE upprov.inputs (
    table_id bigint NOT NULL,
    since timestamptz NOT NULL,
    forgot boolean NOT NULL,
    rows bigint NOT NULL,
    checksums bigint[] NOT NULL
);
CREATE INDEX inputs_by_table ON upprov.inputs (table_id);

CREATE TABLE upprov.row_labels (
    row_id bigint NOT NULL,
    table_id integer NOT NULL,
    label text COLLATE "C" NOT NULL
);
CREATE INDEX row_labels_by_row ON upprov.row_labels (row_id);
CREATE INDEX row_labels_by_label ON upprov.row_labels (label);

CREATE TABLE upprov.shapes (
    id bigint NOT NULL,
    table_id bigint NOT NULL,
    digest bigint NOT NULL,
    definition bytea NOT NULL
);
CREATE INDEX shapes_by_id ON upprov.shapes (id);
CREATE INDEX shapes_by_table ON upprov.shapes (table_id, digest);

CREATE TABLE upprov.transactions (
    id bigint NOT NULL,
    committed_at timestamptz,
    rows bigint NOT NULL,
    statements integer NOT NULL,
    part integer NOT NULL,
    locators bytea NOT NULL,
    tables bytea NOT NULL,
    label text COLLATE "C",
    role text NOT NULL,
    actor text,
    application text,
    records bytea NOT NULL
);
-- Locators stay in their row, and a commit spends no time compressing records.
ALTER TABLE upprov.transactions ALTER locators SET STORAGE MAIN, ALTER records SET STORAGE EXTERNAL;
CREATE INDEX transactions_by_position ON upprov.transactions (committed_at);
CREATE INDEX transactions_by_label ON upprov.transactions (label) WHERE label IS NOT NULL;

CREATE TABLE upprov.directory (
    bucket bigint NOT NULL,
    through bigint NOT NULL,
    held bigint NOT NULL,
    entries bytea
) WITH (toast_tuple_target = 8160);
ALTER TABLE upprov.directory ALTER entries SET STORAGE EXTERNAL;
CREATE INDEX directory_by_bucket ON upprov.directory (bucket, through);

CREATE TABLE upprov.journal (
    position bigint NOT NULL,
    key bigint,
    row_key bigint,
    transaction bigint NOT NULL,
    part integer NOT NULL,
    table_id integer NOT NULL,
    body bytea NOT NULL
);
CREATE INDEX journal_by_key ON upprov.journal (key, position) WHERE key IS NOT NULL;
CREATE INDEX journal_by_row ON upprov.journal (row_key, position) WHERE row_key IS NOT NULL;
CREATE INDEX journal_by_transaction ON upprov.journal (transaction);

CREATE TABLE upprov.undos (
    transaction bigint NOT NULL,
    part integer NOT NULL,
    statement integer NOT NULL,
    undone_transaction bigint,
    undone_part integer,
    undone_row bigint
);

-- The moments at which a table's triggers stopped or resumed recording.
CREATE TABLE upprov.gaps (
    table_id bigint NOT NULL,
    moment timestamptz NOT NULL,
    is_in_history boolean NOT NULL
);

-- What a schema change gave each row with history, where that cannot be computed again.
CREATE TABLE upprov.fills (
    row_id bigint NOT NULL,
    table_id integer NOT NULL,
    position integer NOT NULL,
    inputs bigint NOT NULL,
    value bytea
);
CREATE INDEX fills_by_row ON upprov.fills (row_id);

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

-- The histories of two databases number their rows and transactions alike, and must not mix.
CREATE FUNCTION upprov.refuse_merge()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'refuse_merge';

-- Members of pg_write_all_data could otherwise forge history.
CREATE FUNCTION upprov.refuse_write() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'USAGE') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table ' || TG_TABLE_NAME;
    END IF;
    RETURN NULL;
END $$;

DO $$
DECLARE
    member record;
    grantee text;
BEGIN
    FOR member IN
        SELECT c.oid::regclass AS name, relkind, relowner, relacl FROM pg_class c, pg_depend
        WHERE (classid, objid, deptype) = ('pg_class'::regclass, c.oid, 'e') AND relkind IN ('r', 'S')
          AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'upprov')
    LOOP
        IF member.name <> 'upprov.local_tables'::regclass THEN
            PERFORM pg_extension_config_dump(member.name, '');
        END IF;
        -- Default privileges must not open history to anybody.
        FOR grantee IN
            SELECT DISTINCT coalesce(nullif(a.grantee, 0)::regrole::text, 'PUBLIC')
            FROM aclexplode(member.relacl) a WHERE a.grantee <> member.relowner
        LOOP
            EXECUTE format('REVOKE ALL ON %s FROM %s', member.name, grantee);
        END LOOP;
        -- A publication FOR ALL TABLES would otherwise forbid deleting from them.
        IF member.relkind = 'r' THEN
            EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', member.name);
            EXECUTE format(
                'CREATE TRIGGER refuse_write BEFORE INSERT OR UPDATE OR DELETE ON %s '
                'FOR EACH STATEMENT EXECUTE FUNCTION upprov.refuse_write()', member.name);
            EXECUTE format(
                'CREATE TRIGGER refuse_merge BEFORE INSERT ON %1$s '
                'FOR EACH STATEMENT EXECUTE FUNCTION upprov.refuse_merge(); '
                'ALTER TABLE %1$s ENABLE ALWAYS TRIGGER refuse_merge', member.name);
        END IF;
    END LOOP;
END $$;

-- Views

CREATE FUNCTION upprov.hidden_tables()
RETURNS integer[]
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'hidden_tables';

CREATE FUNCTION upprov.table_ids(tables bytea)
RETURNS integer[]
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'table_ids';

CREATE FUNCTION upprov.history_bytes()
RETURNS TABLE (table_id integer, bytes bigint)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'history_bytes';

CREATE FUNCTION upprov.own_transaction()
RETURNS SETOF upprov.transactions
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME', 'own_transaction';

CREATE FUNCTION upprov.undone_transactions()
RETURNS TABLE (id bigint, part integer, undone_by text)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'undone_transactions';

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

-- A transaction that names no table holds only notes on what it read.
CREATE VIEW upprov.visible_transactions WITH (security_barrier) AS
SELECT name, id, part, committed_at, role, actor, application, statements & 4294967295 AS statements, rows
FROM (SELECT coalesce(label COLLATE "default", 'tx#' || id) AS name, *
      FROM (SELECT * FROM upprov.transactions UNION ALL SELECT * FROM upprov.own_transaction()) t) t
WHERE tables <> '' AND ((SELECT upprov.hidden_tables() = '{}')
                        OR NOT upprov.table_ids(tables) && (SELECT upprov.hidden_tables()))
  AND (NOT EXISTS (SELECT FROM upprov.tables WHERE end_row = 0)
       OR NOT upprov.table_ids(tables) <@ ARRAY(SELECT d.id::integer FROM upprov.tables d WHERE end_row = 0))
  AND (NOT upprov.is_asked_for(name, name) OR committed_at IS NULL
       OR committed_at = ANY (upprov.positions_of(upprov.wanted_names(name, name))));

CREATE VIEW @extschema@.prov_transactions AS
SELECT name, id, committed_at, role, actor, application, statements, rows, undone_by
FROM upprov.visible_transactions LEFT JOIN upprov.undone_transactions() USING (id, part);
COMMENT ON VIEW @extschema@.prov_transactions IS 'a row for each recorded transaction and label';

CREATE VIEW @extschema@.prov_statements AS
SELECT t.name AS transaction, s.relation, s.class, s.sql, s.rows,
       s.statement_name, s.command_name, s.class_reason
FROM upprov.visible_transactions t,
     LATERAL upprov.statements_of(t.id, t.part, coalesce(t.committed_at, 'infinity')) s
WHERE NOT upprov.is_asked_for(statement_name, command_name) OR committed_at IS NULL
   OR committed_at = ANY (upprov.positions_of(upprov.wanted_names(statement_name, command_name)));
COMMENT ON VIEW @extschema@.prov_statements IS 'a row for each recorded statement';

CREATE VIEW @extschema@.prov_tables WITH (security_barrier) AS
SELECT relation::regclass, since,
       coalesce((SELECT bytes FROM upprov.history_bytes() h WHERE h.table_id = t.id), 0)
           AS history_bytes,
       exact_only,
       ARRAY(SELECT c.name::name FROM upprov.exclusions e JOIN upprov.columns c USING (table_id, position)
             WHERE e.table_id = t.id AND c.name IS NOT NULL ORDER BY position) AS excluded
FROM upprov.tables t JOIN upprov.inputs ON table_id = id
WHERE relation::oid <> 0 AND id <> ALL ((SELECT upprov.hidden_tables())::integer[]);
COMMENT ON VIEW @extschema@.prov_tables IS 'a row for each tracked table';

GRANT SELECT ON @extschema@.prov_transactions, @extschema@.prov_statements, @extschema@.prov_tables TO PUBLIC;

-- Capture

CREATE FUNCTION upprov.load_library()
RETURNS boolean
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'load_library';

CREATE FUNCTION upprov.unstamped()
RETURNS @extschema@.upexpr
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'unstamped';

CREATE FUNCTION upprov.stamp_input(label text)
RETURNS @extschema@.upexpr
LANGUAGE c AS 'MODULE_PATHNAME', 'stamp_input';

CREATE FUNCTION upprov.stamp_update(old @extschema@.upexpr, written @extschema@.upexpr)
RETURNS @extschema@.upexpr
LANGUAGE c AS 'MODULE_PATHNAME', 'stamp_update';

CREATE FUNCTION upprov.in_hash_partition(hashes bigint[], modulus integer, remainder integer)
RETURNS boolean
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'in_hash_partition';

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

-- Whoever writes a tracked table or reads the views calls these, whatever the default privileges.
GRANT EXECUTE ON FUNCTION
    upprov.load_library, upprov.unstamped, upprov.stamp_input, upprov.stamp_update,
    upprov.hidden_tables, upprov.table_ids, upprov.history_bytes, upprov.own_transaction,
    upprov.undone_transactions, upprov.statements_of, upprov.in_hash_partition,
    upprov.positions_of, upprov.is_asked_for, upprov.wanted_names
TO PUBLIC;

CREATE FUNCTION upprov.begin_statement()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'begin_statement';

CREATE FUNCTION upprov.stamp_row()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'stamp_row';

CREATE FUNCTION upprov.record_row()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'record_row';

CREATE FUNCTION upprov.record_truncate()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'record_truncate';

-- Whoever could attach these to a table could write any history.
DO $$
DECLARE
    revocation text;
BEGIN
    FOR revocation IN
        SELECT format('REVOKE ALL ON FUNCTION %s FROM %s',
                      p.oid::regprocedure, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'))
        FROM pg_proc p, aclexplode(coalesce(proacl, acldefault('f', proowner)))
        WHERE pronamespace = 'upprov'::regnamespace AND prorettype = 'trigger'::regtype AND grantee <> proowner
    LOOP
        EXECUTE revocation;
    END LOOP;
END $$;

CREATE FUNCTION upprov.before_ddl()
RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'before_ddl';

CREATE EVENT TRIGGER upprov_before_ddl ON ddl_command_start EXECUTE FUNCTION upprov.before_ddl();
ALTER EVENT TRIGGER upprov_before_ddl ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER upprov_before_ddl IS 'keeps history in step with tracked tables';

CREATE FUNCTION upprov.before_rewrite()
RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'before_rewrite';

CREATE EVENT TRIGGER upprov_before_rewrite ON table_rewrite EXECUTE FUNCTION upprov.before_rewrite();
ALTER EVENT TRIGGER upprov_before_rewrite ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER upprov_before_rewrite IS 'keeps history in step with tracked tables';

CREATE FUNCTION upprov.after_drop()
RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'after_drop';

CREATE EVENT TRIGGER upprov_after_drop ON sql_drop EXECUTE FUNCTION upprov.after_drop();
ALTER EVENT TRIGGER upprov_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER upprov_after_drop IS 'keeps history in step with tracked tables';

CREATE FUNCTION upprov.after_ddl()
RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'after_ddl';

CREATE EVENT TRIGGER upprov_after_ddl ON ddl_command_end EXECUTE FUNCTION upprov.after_ddl();
ALTER EVENT TRIGGER upprov_after_ddl ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER upprov_after_ddl IS 'keeps history in step with tracked tables';
