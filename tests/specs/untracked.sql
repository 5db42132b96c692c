-- The specs' functions on the untracked twin: the same locks and changes, made by hand.

CREATE TABLE undone (rel regclass);

-- Every row gets a new version, which an older snapshot cannot update.
CREATE FUNCTION track(rel regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('LOCK TABLE %1$s; UPDATE %1$s SET id = id', rel);
END $$;

CREATE FUNCTION undo(label text, by_hand text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM undone WHERE rel = 't'::regclass) THEN
        INSERT INTO undone VALUES ('t');
        LOCK TABLE t IN EXCLUSIVE MODE;
        EXECUTE by_hand;
    END IF;
END $$;

CREATE FUNCTION forget() RETURNS void LANGUAGE plpgsql AS 'BEGIN END';

CREATE FUNCTION rows_without(label text, by_hand text) RETURNS text LANGUAGE sql AS $$
    SELECT rows_of(by_hand)
$$;

CREATE FUNCTION problems() RETURNS SETOF text LANGUAGE plpgsql AS 'BEGIN END';
