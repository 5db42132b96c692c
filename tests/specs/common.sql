-- What every spec may call. tracked.sql and untracked.sql each define the rest in their own way:
-- track, undo, forget, rows_without and problems. Each spec's main table is t (id, v, note).

CREATE FUNCTION rows_of(source text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    result text;
BEGIN
    EXECUTE format('SELECT string_agg(line, '' '' ORDER BY line)
                    FROM (SELECT (id, v, note)::text AS line FROM %s r) lines', source) INTO result;
    RETURN result;
END $$;

CREATE FUNCTION label(name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('upprov.label', name, true);
END $$;

-- Tracks t, and changes a column that no schedule reads. Without that change every row differs
-- from its recorded state, so a what-if must take it through the schedule's statements itself, and
-- must still end with today's other values.
CREATE FUNCTION track_and_edit() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO t VALUES (1, 10), (2, 20), (3, 30);
    PERFORM track('t'), label('edit');
    UPDATE t SET note = 'edited';
END $$;

CREATE FUNCTION sqlstate_of(statement text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE statement;
    RETURN '00000';
EXCEPTION WHEN OTHERS THEN
    RETURN SQLSTATE;
END $$;

-- For work that may either succeed or ask to be tried again.
CREATE FUNCTION attempt(statement text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE statement;
EXCEPTION WHEN serialization_failure THEN
END $$;

CREATE FUNCTION observe(label text DEFAULT 'edit', by_hand text DEFAULT $$(SELECT id, v, 'plain' AS note FROM t)$$)
RETURNS SETOF text LANGUAGE plpgsql SET client_min_messages = error AS $$
BEGIN
    RETURN NEXT 'live: ' || rows_of('t');
    RETURN NEXT 'empty valuation: ' || rows_without(NULL, 't');
    RETURN NEXT 'without ' || label || ': ' || rows_without(label, by_hand);
    RETURN QUERY SELECT problems();
END $$;

CREATE FUNCTION conclude(label text DEFAULT 'edit', by_hand text DEFAULT $$(SELECT id, v, 'plain' AS note FROM t)$$)
RETURNS SETOF text LANGUAGE plpgsql SET client_min_messages = error AS $$
BEGIN
    RETURN QUERY SELECT observe(label, by_hand);
    DROP TABLE IF EXISTS child, t;
END $$;
