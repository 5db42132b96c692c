BEGIN;
INSERT INTO pgbench_accounts (aid, bid, abalance) VALUES (7, 1, 500)
ON CONFLICT (aid) DO UPDATE SET abalance = pgbench_accounts.abalance + excluded.abalance;
INSERT INTO pgbench_history (aid, delta) VALUES (7, 500);
COMMIT;
