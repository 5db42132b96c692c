SELECT name, committed_at, application, rows FROM prov_transactions ORDER BY rows DESC LIMIT 3;

\set ECHO none
SELECT name AS bad FROM prov_transactions ORDER BY rows DESC LIMIT 1 \gset
\set ECHO queries

SELECT class, rows, sql FROM prov_statements WHERE transaction = :'bad';

SELECT change, (actual).aid, (actual).abalance AS is_now, (hypothetical).abalance AS should_be
FROM prov_diff(NULL::pgbench_accounts, prov_without(:'bad'))
ORDER BY (actual).abalance = 0, 2 LIMIT 5;

\echo Each account of the branch also gets the updated_at that it should have.
SELECT * FROM prov_undo(prov_without(:'bad'));
