# An undo beside writers loses none of their work.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}
setup { SELECT label('bad'); UPDATE t SET v = v + 100; }

teardown { SELECT conclude(); }

session writer
setup { BEGIN; }
step w_add    { UPDATE t SET v = v + 1 WHERE id = 1; }
step w_more   { UPDATE t SET v = v + 1 WHERE id = 2; }
step w_read   { SELECT id, v FROM t ORDER BY id; }
step w_commit { COMMIT; }

session dba
step d_begin   { BEGIN ISOLATION LEVEL READ COMMITTED; }
step d_undo    { SELECT undo('bad', 'UPDATE t SET v = v - 100'); }
step d_attempt { SELECT attempt($$SELECT undo('bad', 'UPDATE t SET v = v - 100')$$); }
step d_commit  { COMMIT; }
step d_abort   { ROLLBACK; }

permutation w_add d_begin d_undo w_more w_commit d_commit
permutation d_begin d_undo w_read w_add d_commit w_commit
permutation d_begin d_undo w_add d_abort w_commit
permutation w_read d_begin d_undo d_commit w_read w_add w_commit

# Above read committed, the snapshot of this call is older than the writer's commit.
permutation w_add d_attempt w_commit d_undo
