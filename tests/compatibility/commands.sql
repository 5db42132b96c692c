-- Follows history.sql, with every kind of note that a command leaves.
CREATE TABLE rates (id int PRIMARY KEY, rate int);
CREATE TABLE totals (total int);
CREATE TABLE stage (rate int);
INSERT INTO rates VALUES (1, 7);
SELECT prov_track('rates'), prov_track('totals');

SET upprov.label = 'rate';
UPDATE rates SET rate = 8;
SET upprov.label = 'subquery';
INSERT INTO totals VALUES ((SELECT max(rate) FROM rates));
SET upprov.label = 'block';
DO $$ DECLARE r int := rate FROM rates; BEGIN UPDATE totals SET total = total + r; END $$;
SET upprov.label = 'guard';
BEGIN;
DO $$ BEGIN ASSERT EXISTS (SELECT FROM rates WHERE rate = 8); END $$;
INSERT INTO totals VALUES (0);
COMMIT;
SET upprov.label = 'staged';
INSERT INTO stage SELECT rate FROM rates;
SET upprov.label = 'unstaged';
INSERT INTO totals TABLE stage;
SET upprov.label = 'migration';
BEGIN;
ALTER TABLE totals ADD note text;
INSERT INTO totals (total, note) VALUES (1, 'new');
COMMIT;
RESET ALL;
