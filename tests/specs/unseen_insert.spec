# A statement misses a row that commits before it does. History must not apply it to that row.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}

teardown { SELECT conclude(); }

session a
setup { BEGIN; }
step a_update { UPDATE t SET v = v + 1 WHERE v > 15; }
step a_delete { DELETE FROM t WHERE v > 15; }
step a_commit { COMMIT; }

# The label makes the what-if take this row through a's statement too.
session b
setup { BEGIN; }
step b_insert { INSERT INTO t VALUES (4, 40); }
step b_edit   { SELECT label('edit'); UPDATE t SET note = 'edited' WHERE id = 4; }
step b_commit { COMMIT; }

permutation a_update b_insert b_edit b_commit a_commit
permutation b_insert b_edit a_delete b_commit a_commit
permutation b_insert a_update a_commit b_edit b_commit

# Only at read committed does the second statement see the row.
permutation a_update b_insert b_edit b_commit a_update a_commit
