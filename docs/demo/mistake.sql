UPDATE pgbench_accounts SET abalance = 0 WHERE bid = 1;
