# A waiter checks its predicate again on the version that the other writer left.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}

teardown { SELECT conclude(); }

session a
setup { BEGIN; }
step a_leave  { UPDATE t SET v = 99 WHERE id = 1; }
step a_stay   { UPDATE t SET v = 15 WHERE id = 1; }
step a_enter  { UPDATE t SET v = 5 WHERE id = 3; }
step a_commit { COMMIT; }

session b
setup { BEGIN; }
step b_update { UPDATE t SET v = v + 100 WHERE v < 25 RETURNING id, v; }
step b_delete { DELETE FROM t WHERE v < 25 RETURNING id, v; }
step b_commit { COMMIT; }

permutation a_leave b_update a_commit b_commit
permutation a_stay b_update a_commit b_commit
permutation a_leave b_delete a_commit b_commit
permutation a_stay b_delete a_commit b_commit

# Row 3 comes to match, but b never looks at it again.
permutation a_enter a_stay b_update a_commit b_commit
permutation a_enter b_delete a_commit b_commit
permutation a_enter b_update b_commit a_commit
