-- The SQL blocks of the manual of release 0.1.0, which is never rewritten. Each page runs in one psql
-- session of an empty database. A statement that raised an error in that release is followed by its
-- SQLSTATE. One block, which needs a second server, is left out.

-- page: README.md
CREATE EXTENSION upprov;
CREATE TABLE accounts (id int PRIMARY KEY, balance int);
INSERT INTO accounts VALUES (1, 100), (2, 200);
SELECT prov_track('accounts');

UPDATE accounts SET balance = 0;                          -- the WHERE is missing
UPDATE accounts SET balance = balance + 20 WHERE id = 2;  -- and work goes on

SELECT name, rows FROM prov_transactions ORDER BY rows DESC LIMIT 1;
SELECT (actual).id, (actual).balance AS is_now, (hypothetical).balance AS would_be
FROM prov_diff(NULL::accounts, prov_without('tx#1')) ORDER BY 1;
SELECT * FROM prov_undo(prov_without('tx#1'));

-- page: docs/install.md
CREATE EXTENSION upprov;

DROP EXTENSION upprov CASCADE;

-- page: docs/model.md
CREATE EXTENSION upprov;
CREATE TABLE products (product text, category text, price int, tag text);
INSERT INTO products VALUES
  ('Kids mnt bike', 'Sport', 120, 'p1'), ('Tennis Racket', 'Sport', 70, 'p2'),
  ('Kids mnt bike', 'Kids', 120, 'p3'), ('Children sneakers', 'Fashion', 40, 'p4');
SELECT prov_track('products', label_column => 'tag');
ALTER TABLE products DROP COLUMN tag;

BEGIN; SET LOCAL upprov.label = 'p';
UPDATE products SET category = 'Sport' WHERE product = 'Kids mnt bike' AND category = 'Kids';
UPDATE products SET category = 'Bicycles' WHERE product = 'Kids mnt bike' AND category = 'Sport';
COMMIT;
BEGIN; SET LOCAL upprov.label = 'q';
UPDATE products SET price = 50 WHERE category = 'Sport';
COMMIT;

SELECT * FROM prov_annotated(NULL::products) ORDER BY 1, 2, 3;

SELECT * FROM products ORDER BY 1, 2, prov::text;

SELECT product, category, price FROM products WHERE prov_eval(prov, '{"p2": false}') ORDER BY 1;

SELECT product, category, price FROM prov_what_if(NULL::products, prov_without('p')) ORDER BY 1, 2;

\set countries '{"p2": ["DE", "FR"], "q": ["DE", "US"]}'
SELECT price, prov, prov_eval_set(prov, :'countries', '{DE,FR,US}') AS seen_in
FROM prov_annotated(NULL::products) WHERE product = 'Tennis Racket' ORDER BY 1;

SELECT product, category, price
FROM prov_what_if(NULL::products, prov_visible_to(:'countries', 'FR')) ORDER BY 1;

\set scores '{"p1": 0.9, "p3": 0.4, "q": 0.6}'
SELECT product, price, prov_eval_trust(prov, :'scores', 0.5) AS "at 0.5",
                       prov_eval_trust(prov, :'scores', 0.8) AS "at 0.8"
FROM products ORDER BY 1, 3;

SELECT product, category, price
FROM prov_what_if(NULL::products, prov_trusted(:'scores', 0.8)) ORDER BY 1;

CREATE FUNCTION bitclear(a bit, b bit) RETURNS bit RETURN a & ~b;
SELECT price, prov_eval_in(prov, '{"p2": "1111110", "q": "0000011"}', B'0000000', B'1111111',
                           'bitor(bit, bit)', 'bitand(bit, bit)', 'bitclear(bit, bit)') AS days
FROM prov_annotated(NULL::products) WHERE product = 'Tennis Racket' ORDER BY 1;

CREATE FUNCTION monus(a int, b int) RETURNS int RETURN greatest(a - b, 0);
SELECT * FROM prov_check_structure(ARRAY[0, 1, 2], 0, 1,
                                   'int4pl(int, int)', 'int4mul(int, int)', 'monus(int, int)')
WHERE law IN ('axiom 4', 'axiom 10');

SELECT category, prov AS naive, prov_normalize(prov) AS normal
FROM prov_annotated(NULL::products, normal_form => false) WHERE price = 120 ORDER BY 1;

-- page: docs/operating.md
CREATE EXTENSION upprov;
CREATE TABLE orders (id int PRIMARY KEY, amount int);
SELECT prov_track('orders');
INSERT INTO orders VALUES (1, 10);

SELECT relation, problem FROM prov_tables, prov_verify(relation);

ALTER EXTENSION upprov UPDATE;

SELECT relation, prov_forget(relation, now() - interval '30 days') AS cutoff FROM prov_tables;

ALTER EVENT TRIGGER upprov_before_ddl DISABLE;
ALTER EVENT TRIGGER upprov_before_rewrite DISABLE;
ALTER EVENT TRIGGER upprov_after_drop DISABLE;
ALTER EVENT TRIGGER upprov_after_ddl DISABLE;
DROP EXTENSION upprov CASCADE;

-- page: docs/reference.md
CREATE EXTENSION upprov;

SELECT 'a +_M (c + b + c) ·M p'::upexpr AS pasted, '$1 = a - p; $1 +M $1'::upexpr AS shared;

SELECT e, prov_size(e), prov_variables(e) FROM prov_delete(prov_insert('a', 'p'), 'p') e;

-- page: docs/repair.md
CREATE EXTENSION upprov;
CREATE TABLE accounts (id int PRIMARY KEY, owner text UNIQUE, balance int);
INSERT INTO accounts VALUES (1, 'ann', 100), (2, 'bob', 200), (3, 'eve', 300);
SELECT prov_track('accounts');

UPDATE accounts SET balance = balance + 50 WHERE id = 1;

BEGIN; SET LOCAL upprov.actor = 'night shift';
UPDATE accounts SET balance = 0;                               -- the WHERE is missing
COMMIT;

UPDATE accounts SET balance = balance + 20 WHERE id = 2;       -- a deposit
UPDATE accounts SET balance = balance + 5 WHERE balance > 250; -- a bonus, which now reaches nobody

SELECT name, actor, t.rows, sql
FROM prov_transactions t JOIN prov_statements s ON s.transaction = t.name
WHERE committed_at > now() - interval '1 hour' ORDER BY t.rows DESC, id;

SELECT version, transaction, "row" FROM accounts, prov_history(prov) WHERE id = 1;

SELECT change, (actual).owner, (actual).balance AS is_now, (hypothetical).balance AS would_be
FROM prov_diff(NULL::accounts, prov_without('tx#2')) ORDER BY 2;

BEGIN; SET LOCAL upprov.label = 'repair';
SELECT * FROM prov_undo(prov_without('tx#2'));
COMMIT;
SELECT id, owner, balance FROM accounts ORDER BY id;

BEGIN; SET LOCAL upprov.label = 'cleanup';
DELETE FROM accounts WHERE id = 2;
COMMIT;
BEGIN; SET LOCAL upprov.label = 'signup';
INSERT INTO accounts VALUES (4, 'bob', 0);
COMMIT;

SELECT * FROM prov_undo(prov_without('cleanup'));
-- fails: 23505

SELECT * FROM prov_undo(prov_without('cleanup', 'signup'));

BEGIN; SET LOCAL upprov.label = 'typo';
UPDATE accounts SET balance = 9000 WHERE id = 1;
COMMIT;
BEGIN; SET LOCAL upprov.label = 'prize';
UPDATE accounts SET balance = balance + 10 WHERE balance = (SELECT max(balance) FROM accounts);
COMMIT;

SELECT kind, relation, transaction FROM prov_caveats(prov_without('typo'));

SELECT * FROM prov_undo(prov_without('typo', 'prize'));
UPDATE accounts SET balance = balance + 10 WHERE balance = (SELECT max(balance) FROM accounts);
SELECT id, owner, balance FROM accounts ORDER BY id;

SELECT * FROM prov_verify('accounts');

-- page: docs/tracking.md
CREATE EXTENSION upprov;
CREATE TABLE items (id int PRIMARY KEY, price int);
INSERT INTO items VALUES (1, 10), (2, 20);
SELECT prov_track('items');
UPDATE items SET price = 25 WHERE id = 2;

SELECT * FROM items ORDER BY id;

ALTER TABLE items ADD COLUMN note text;
INSERT INTO items VALUES (3, 30, 'new');
-- fails: 428C9

BEGIN;
SET LOCAL upprov.label = 'price list 7';
SET LOCAL upprov.actor = 'ann';
UPDATE items SET price = price + 1;
COMMIT;
SELECT name, id, actor, statements, rows FROM prov_transactions ORDER BY committed_at;

BEGIN;
LOCK TABLE items;
SELECT prov_forget('items', clock_timestamp());
ALTER TABLE items ALTER price TYPE numeric;
COMMIT;

ALTER TABLE items DISABLE TRIGGER USER;
UPDATE items SET price = 0 WHERE id = 1;
ALTER TABLE items ENABLE TRIGGER USER;
SELECT * FROM prov_verify('items');

-- page: docs/what-if.md
CREATE EXTENSION upprov;
CREATE TABLE stock (item text PRIMARY KEY, shelf text, amount int CHECK (amount >= 0));
INSERT INTO stock VALUES ('bolt', 'A', 0), ('nut', 'A', 5);
SELECT prov_track('stock');

SET upprov.label = 'move';
UPDATE stock SET shelf = 'B' WHERE item = 'bolt';
SET upprov.label = 'refill';
UPDATE stock SET amount = amount + 10 WHERE shelf = 'A';

SELECT * FROM prov_what_if(NULL::stock, prov_without('move')) ORDER BY item;

SET upprov.label = 'level';
UPDATE stock SET amount = (SELECT max(amount) FROM stock) WHERE item = 'bolt';
SELECT class, sql FROM prov_statements ORDER BY 1;

SELECT change, (hypothetical).item, (hypothetical).amount
FROM prov_diff(NULL::stock, prov_without('refill'));
