-- The specs' functions on tracked tables. They ignore the by_hand arguments.

CREATE FUNCTION track(rel regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM prov_tables WHERE relation = rel) THEN
        PERFORM prov_track(rel);
    END IF;
END $$;

CREATE FUNCTION undo(label text, by_hand text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM prov_transactions WHERE name = label AND undone_by IS NULL) THEN
        PERFORM prov_undo(prov_without(label));
    END IF;
END $$;

CREATE FUNCTION forget() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM prov_forget('t', clock_timestamp());
END $$;

CREATE FUNCTION rows_without(label text, by_hand text) RETURNS text LANGUAGE sql AS $$
    SELECT rows_of(format('prov_what_if(NULL::t, %L)',
                          CASE WHEN label IS NULL THEN '{}' ELSE prov_without(label) END))
$$;

CREATE FUNCTION problems() RETURNS SETOF text LANGUAGE sql AS $$
    SELECT problem FROM prov_tables, prov_verify(relation)
$$;
