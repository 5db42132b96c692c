CREATE TEMPORARY VIEW audit AS
SELECT count(*) AS accounts, count(*) FILTER (WHERE abalance <> coalesce(total, 0)) AS wrong
FROM pgbench_accounts
LEFT JOIN (SELECT aid, sum(delta) AS total FROM pgbench_history GROUP BY aid) h USING (aid);

TABLE audit;

\set ECHO none
DO $$ BEGIN ASSERT (SELECT wrong FROM audit) = 0, 'the repair left wrong balances'; END $$;
