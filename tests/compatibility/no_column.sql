-- Tables without the column. Their records name the cluster's files, so only the dump pins them.
CREATE TABLE stock (id int PRIMARY KEY, amount int);
CREATE TABLE sales (day int, amount int) PARTITION BY LIST (day);
CREATE TABLE sales_1 PARTITION OF sales FOR VALUES IN (1);
CREATE TABLE sales_2 PARTITION OF sales FOR VALUES IN (2);
INSERT INTO stock VALUES (1, 10), (2, 20);
SELECT prov_track('stock', false), prov_track('sales', false);
SET upprov.label = 'sell';
BEGIN;
UPDATE stock SET amount = 0 WHERE id = 1;
INSERT INTO sales VALUES (1, 5), (2, 5), (2, 5);
COMMIT;
SET upprov.label = 'renumber';
UPDATE stock SET id = 3 WHERE id = 1;
RESET ALL;

-- Each of the first two files the rows anew.
ALTER TABLE stock ADD line serial;
ALTER TABLE sales ALTER amount TYPE bigint;
DROP TABLE sales_1;
SET upprov.label = 'recount';
BEGIN;
UPDATE stock SET amount = amount + 1;
UPDATE sales SET amount = amount + 1;
COMMIT;
RESET ALL;
