# A row moves to another partition while a second writer waits for it.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain') PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF t DEFAULT;
    SELECT track_and_edit();
}

teardown { SELECT conclude(); }

session a
setup { BEGIN; }
step a_move   { UPDATE t SET id = 11 WHERE id = 1; }
step a_add    { UPDATE t SET v = v + 1 WHERE id = 1; }
step a_commit { COMMIT; }

session b
setup { BEGIN; }
step b_double { UPDATE t SET v = v * 2 WHERE id = 1; }
step b_move   { UPDATE t SET id = 12, v = v * 2 WHERE id = 1 RETURNING v; }
step b_commit { COMMIT; }

permutation a_move b_double a_commit b_commit
permutation a_add b_move a_commit b_commit
permutation a_move b_move a_commit b_commit
