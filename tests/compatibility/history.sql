-- A history with every kind of record, shape, key and value encoding. It runs in one session of a
-- new database, so its rows, transactions and shapes always get the same numbers.
SET TimeZone = 'Europe/Berlin';
CREATE TYPE state AS ENUM ('new', 'sold');
CREATE TABLE items (
    id int PRIMARY KEY,
    name text COLLATE "C",
    code char(4),
    price numeric CHECK (price >= 0),
    state state,
    due timestamptz,
    tags text[],
    doc jsonb,
    doubled int GENERATED ALWAYS AS (id * 2) STORED,
    label text
);
CREATE TABLE notes (item int REFERENCES items ON DELETE CASCADE, note text);
INSERT INTO items (id, name, code, price, state, due, tags, doc, label) VALUES
    (1, 'bike', 'a', 120.50, 'new', '2020-03-28 12:00+00', '{red}', '{"gears": 3}', 'first'),
    (2, 'café', 'b', 3, 'new', NULL, NULL, NULL, NULL),
    (3, 'racket', 'c', 70, 'sold', NULL, '{}', '[]', NULL);
INSERT INTO notes VALUES (3, 'restrung');
SELECT prov_track('items', label_column => 'label'), prov_track('notes');
ALTER TABLE items DROP label;

SET upprov.label = 'forgotten';
INSERT INTO notes VALUES (1, 'oiled');
SELECT prov_forget('notes', now());

BEGIN;
SET upprov.label = 'add';
SET LOCAL upprov.actor = 'ann';
INSERT INTO items (id, name, code, price) VALUES (-4, 'ball', 'd', 5), (300, NULL, 'e', 8);
SET upprov.label = 'move';
UPDATE items SET code = 'z' WHERE id = 1;
COMMIT;

SET upprov.label = 'missed';
UPDATE items SET state = 'sold' WHERE code = 'a' AND price = 120.5;
SET upprov.label = 'mistake';
UPDATE items SET price = 0;
RESET upprov.label;
UPDATE items SET price = price + 1, due = due + interval '1 day' WHERE id < 3;

-- Enough transactions that those above are filed in the directory.
CREATE TABLE filler AS SELECT 0 AS n;
SELECT prov_track('filler');
DO $$ BEGIN FOR i IN 1..1500 LOOP UPDATE filler SET n = i; COMMIT; END LOOP; END $$;
DROP TABLE filler;

ALTER TABLE items ADD stock int DEFAULT 7;
ALTER TABLE items RENAME name TO title;
SET upprov.label = 'upsert';
INSERT INTO items (id) VALUES (300) ON CONFLICT (id) DO UPDATE SET stock = 8;
SET upprov.label = 'repair';
SELECT * FROM prov_undo(prov_without('mistake'), force => true);

SET upprov.label = 'cascade';
DELETE FROM items WHERE id = 3;
SET upprov.label = 'copy';
COPY notes (item, note) FROM PROGRAM 'echo 2,hot' (FORMAT csv);
-- Too wide for its header, so it goes to the journal.
SET upprov.label = 'wide';
INSERT INTO notes VALUES (2, repeat('x', 2000));
SET upprov.label = 'truncate';
TRUNCATE notes;
SET upprov.label = 'join';
INSERT INTO notes (item, note) SELECT id, title FROM items WHERE id = 2;
RESET ALL;
