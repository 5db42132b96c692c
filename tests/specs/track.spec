# Tracking begins beside writers. Each write is either in the inputs or in the history.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    INSERT INTO t VALUES (1, 10), (2, 20);
}

teardown { SELECT conclude('last', '(SELECT id, v - 100 AS v, note FROM t)'); }

session writer
setup { BEGIN; }
step w_write  { UPDATE t SET v = v + 1 WHERE id = 1; INSERT INTO t VALUES (3, 30); }
step w_start  { SELECT 1; }
step w_try    { SELECT sqlstate_of('UPDATE t SET v = v + 1 WHERE id = 1'); }
step w_commit { COMMIT; }
step w_last   { SELECT label('last'); UPDATE t SET v = v + 100; }

session dba
step d_begin   { BEGIN ISOLATION LEVEL READ COMMITTED; }
step d_track   { SELECT track('t'); }
step d_attempt { SELECT attempt($$SELECT track('t')$$); }
step d_commit  { COMMIT; }
step d_abort   { ROLLBACK; }

permutation w_write d_begin d_track w_commit d_commit w_last
permutation d_begin d_track w_try d_commit w_commit w_last
permutation w_start d_begin d_track d_commit w_try w_commit w_last
permutation d_begin d_track w_try d_abort w_commit d_track w_last

# Above read committed, the snapshot of this call is older than the writer's commit.
permutation w_write d_attempt w_commit d_track w_last
