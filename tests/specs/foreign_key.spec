# A foreign-key check locks the parent's key only. An update that leaves the key's value alone
# does not wait for it, even when it assigns the key, as programs that write whole rows back do.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, v int, note text DEFAULT 'plain');
    CREATE TABLE child (id int REFERENCES t ON UPDATE CASCADE);
    SELECT track('child'), track_and_edit();
}

teardown { SELECT conclude(); }

session child
setup { BEGIN; }
step c_insert { INSERT INTO child VALUES (1); }
step c_commit { COMMIT; }

session parent
setup { BEGIN; }
step p_value    { UPDATE t SET v = v + 1 WHERE id = 1; }
step p_own_key  { UPDATE t SET id = id, v = v + 1 WHERE id = 1; }
step p_same_key { UPDATE t SET id = 1, v = 11 WHERE id = 1; }
step p_new_key  { UPDATE t SET id = 9 WHERE id = 1; }
step p_delete   { DELETE FROM t WHERE id = 1; }
step p_commit   { COMMIT; }

permutation c_insert p_value c_commit p_commit
permutation c_insert p_own_key c_commit p_commit
permutation c_insert p_same_key c_commit p_commit
permutation p_own_key c_insert p_commit c_commit
permutation p_same_key c_insert p_commit c_commit
permutation c_insert p_new_key c_commit p_commit
permutation c_insert p_delete c_commit p_commit
permutation p_delete c_insert p_commit c_commit
