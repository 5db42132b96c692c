# Two writers on one row. Their operations do not commute, so history must have them in order.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}

teardown { SELECT conclude(); }

session a
setup { BEGIN; }
step a_add    { UPDATE t SET v = v + 1 WHERE id = 1 RETURNING v; }
step a_delete { DELETE FROM t WHERE id = 1; }
step a_commit { COMMIT; }
step a_abort  { ROLLBACK; }

session b
setup { BEGIN; }
step b_double { UPDATE t SET v = v * 2 WHERE id = 1 RETURNING v; }
step b_all    { UPDATE t SET v = v * 2; }
step b_delete { DELETE FROM t WHERE id = 1 RETURNING v; }
step b_commit { COMMIT; }

session reader
setup { SET default_transaction_isolation = 'repeatable read'; }
step observe { SELECT observe(); }

permutation a_add b_double observe a_commit observe b_commit
permutation a_add b_double a_abort b_commit
permutation a_add b_all a_add a_commit b_commit
permutation a_add b_delete a_commit b_commit
permutation a_delete b_double a_commit b_commit
permutation a_delete b_delete a_commit b_commit
permutation a_delete b_double a_abort b_commit
