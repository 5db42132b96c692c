# Two transactions insert one key. An insert that is withdrawn leaves no history.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    SELECT track_and_edit();
}

# A what-if is not exact through these statements, so only the empty one is compared.
teardown { SELECT conclude(NULL, 't'); }

session a
setup { BEGIN; }
step a_insert { INSERT INTO t VALUES (4, 40); }
step a_delete { DELETE FROM t WHERE id = 1; }
step a_commit { COMMIT; }
step a_abort  { ROLLBACK; }

session b
setup { BEGIN; }
step b_insert { INSERT INTO t VALUES (4, 41); }
step b_ignore { INSERT INTO t VALUES (4, 41), (5, 50) ON CONFLICT DO NOTHING RETURNING id; }
step b_upsert { INSERT INTO t VALUES (1, 1), (4, 1) ON CONFLICT (id) DO UPDATE SET v = t.v + 1 RETURNING v; }
step b_merge
{
    MERGE INTO t USING (VALUES (1)) s (id) ON t.id = s.id
    WHEN MATCHED THEN UPDATE SET v = 0 WHEN NOT MATCHED THEN INSERT VALUES (7, 70);
}
step b_commit { COMMIT; }

permutation a_insert b_insert a_commit b_commit
permutation a_insert b_ignore a_commit b_commit
permutation a_insert b_upsert a_commit b_commit
permutation a_insert b_upsert a_abort b_commit
permutation a_delete b_upsert a_commit b_commit
permutation a_delete b_merge a_commit b_commit
