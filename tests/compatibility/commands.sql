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

-- An undo that ignores a write-back.
CREATE TABLE members (id int PRIMARY KEY, tier text, note text);
INSERT INTO members VALUES (1, 'gold');
SELECT prov_track('members');
SET upprov.label = 'ban';
UPDATE members SET tier = 'banned';
SET upprov.label = 'save';
UPDATE members SET tier = 'banned', note = 'saved' WHERE id = 1;
SET upprov.label = 'unban';
SELECT prov_undo(prov_ignoring_write_backs(prov_without('ban')));
RESET ALL;

-- An excluded column that is left alone, assigned, computed from another, and read.
CREATE TABLE logins (id int PRIMARY KEY, password text, visits int);
INSERT INTO logins VALUES (1, 'one', 1), (2, 'two', 2);
SELECT prov_track('logins');
SELECT prov_exclude('logins', 'password');
SET upprov.label = 'visit';
UPDATE logins SET visits = visits + 1;
SET upprov.label = 'password';
UPDATE logins SET password = 'new' || visits WHERE id = 1;
SET upprov.label = 'guess';
UPDATE logins SET visits = 0 WHERE id = 1 AND password = 'new2';
RESET ALL;

-- And an undo with each kind of choice.
CREATE TABLE prices (id int PRIMARY KEY, price int);
CREATE TABLE receipts (amount int);
INSERT INTO prices VALUES (1, 10), (2, 20);
SELECT prov_track('prices'), prov_track('receipts');
SET upprov.label = 'rise';
UPDATE prices SET price = price + 1;
SET upprov.label = 'cut';
BEGIN;
UPDATE prices SET price = 1;
DELETE FROM prices WHERE id = 2;
COMMIT;
SET upprov.label = 'receipt';
INSERT INTO receipts SELECT sum(price) FROM prices;
RESET ALL;
SELECT min(command_name) AS replaced, max(command_name) AS left_out
FROM prov_statements WHERE transaction = 'cut' \gset
SET upprov.label = 'choices';
SELECT prov_undo(prov_instead(:'replaced', 'UPDATE prices SET price = price - 5 WHERE id = 1')
                 || prov_without(:'left_out') || prov_keeping('receipts'));

-- An update that omits two large values, of which one has a known length.
CREATE TABLE pages (id int PRIMARY KEY, hits int, body text, links int8range[]);
INSERT INTO pages VALUES (1, 0, repeat('x', 2000), array_fill(int8range(1, 2), '{100}'));
SELECT prov_track('pages');
SET upprov.label = 'hit';
UPDATE pages SET hits = hits + 1;
RESET ALL;
