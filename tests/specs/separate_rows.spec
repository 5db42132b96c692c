# Writers of different rows share the journal. It adds no wait, deadlock or serialization failure,
# and takes none away.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}

teardown { SELECT conclude(); }

session a
setup { BEGIN; SET LOCAL deadlock_timeout = '1min'; SELECT label('shared'); }
step a_read_2  { SELECT v FROM t WHERE id = 2; }
step a_write_1 { UPDATE t SET v = v + 1 WHERE id = 1; }
step a_write_2 { UPDATE t SET v = v + 1 WHERE id = 2; }
step a_insert  { INSERT INTO t VALUES (4, 40); }
step a_commit  { COMMIT; }

session b
setup { BEGIN; SET LOCAL deadlock_timeout = '10ms'; SELECT label('shared'); }
step b_read_1  { SELECT v FROM t WHERE id = 1; }
step b_write_1 { UPDATE t SET v = v + 1 WHERE id = 1; }
step b_write_2 { UPDATE t SET v = v + 1 WHERE id = 2; }
step b_insert  { INSERT INTO t VALUES (5, 50); }
step b_skip    { SELECT id FROM t ORDER BY id FOR UPDATE SKIP LOCKED; }
step b_commit  { COMMIT; }

# Both are the first to run a statement of its shape.
permutation a_write_1 b_write_2 a_write_1 b_write_2 a_commit b_commit
permutation a_insert b_insert b_commit a_commit
permutation a_write_1 b_skip a_commit b_commit

# Write skew, and then a deadlock.
permutation a_read_2 b_read_1 a_write_1 b_write_2 a_commit b_commit
permutation a_write_1 b_write_2 a_write_2(b_write_1) b_write_1(*) a_commit b_commit
