# The transaction that starts first commits last, and a third stays open throughout.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}

teardown { SELECT conclude(); }

session a
setup { BEGIN; }
step a_other  { UPDATE t SET v = v + 1 WHERE id = 2; }
step a_double { UPDATE t SET v = v * 2 WHERE id = 1; }
step a_commit { COMMIT; }

session b
step b_add { UPDATE t SET v = v + 5 WHERE id = 1; }

session idle
setup { BEGIN; }
step idle_write  { UPDATE t SET v = 0 WHERE id = 3; }
step idle_commit { COMMIT; }

session reader
setup { SET default_transaction_isolation = 'repeatable read'; }
step observe { SELECT observe(); }

permutation idle_write a_other b_add observe a_double a_commit observe b_add idle_commit
permutation a_other b_add a_commit idle_write idle_commit
