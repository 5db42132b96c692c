# Forgetting neither waits for writers nor holds them up, and keeps the history of those that
# commit after its cutoff.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}

teardown { SELECT conclude('kept', '(SELECT id, id * 10 AS v, note FROM t)'); }

session writer
setup { BEGIN; SELECT label('kept'); }
step w_add    { UPDATE t SET v = v + 100 WHERE id = 1; }
step w_other  { UPDATE t SET v = v WHERE id = 2; }
step w_start  { SELECT 1; }
step w_commit { COMMIT; }

session dba
step d_begin  { BEGIN; }
step d_forget { SELECT forget(); }
step d_commit { COMMIT; }

permutation w_add d_forget w_other w_commit
permutation w_start d_forget w_add w_commit
permutation d_begin d_forget w_add d_commit w_commit
permutation w_add d_begin d_forget w_commit d_commit
