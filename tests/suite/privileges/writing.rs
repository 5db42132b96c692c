//! Who may write a table is tracked; only who owns it may manage its tracking.

use crate::{User, tracked};
use upprov_tests::{Db, Scenario};

#[test]
fn the_least_rights_that_allow_a_write_suffice() {
    let db = Db::new();
    let role = db.role("writer");
    let s = Scenario::on(
        db,
        "CREATE TABLE t (id int, v int); INSERT INTO t VALUES (1, 10)",
        &["t"],
    );
    let writes = [
        ("INSERT (id)", "INSERT INTO t (id) VALUES (2)"),
        ("UPDATE (v)", "UPDATE t SET v = 5"),
        (
            "SELECT (id), UPDATE (v)",
            "UPDATE t SET v = id + 1 WHERE id = 1",
        ),
        ("SELECT (v), DELETE", "DELETE FROM t WHERE v = 5"),
        ("TRUNCATE", "TRUNCATE t"),
        ("INSERT (id, v)", "INSERT INTO t VALUES (3, 30)"),
    ];
    for (i, (rights, write)) in writes.iter().enumerate() {
        s.alter(&format!(
            "REVOKE ALL ON t FROM {role}; GRANT {rights} ON t TO {role}"
        ));
        s.commit_in(&s.connect_as(&role), &format!("w{i}"), write);
    }
    assert_eq!(
        s.rows("SELECT DISTINCT role FROM prov_transactions"),
        [role]
    );
    s.assert_exact();
}

#[test]
fn a_writer_needs_no_right_on_the_extension() {
    let db = Db::bare("");
    db.run(
        "ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         CREATE SCHEMA hidden; CREATE EXTENSION upprov SCHEMA hidden; SET search_path = public, hidden;
         CREATE TABLE t (v int); SELECT prov_track('t')",
    );
    let writer = User::new(&db, "GRANT ALL ON t TO $user");
    writer.labelled("p", "INSERT INTO t VALUES (1); UPDATE t SET v = v + 1");
    assert_eq!(db.statements_of("p"), ["hyperplane|1", "row-local|1"]);
    db.assert_consistent("t");
}

#[test]
fn cascades_and_definer_functions_are_tracked() {
    let db = Db::new();
    let (owner, clerk) = (db.role("owner"), db.role("clerk"));
    let setup = format!(
        "CREATE TABLE orders (id int PRIMARY KEY);
         CREATE TABLE lines (id int REFERENCES orders ON UPDATE CASCADE ON DELETE CASCADE, v int);
         INSERT INTO orders VALUES (1), (2); INSERT INTO lines VALUES (1, 10), (2, 20);
         CREATE FUNCTION double() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'UPDATE lines SET v = v * 2';
         ALTER TABLE lines OWNER TO {owner}; ALTER FUNCTION double OWNER TO {owner};
         GRANT ALL ON orders TO {clerk}"
    );
    let s = Scenario::on(db, &setup, &["orders", "lines"]);
    let session = s.connect_as(&clerk);
    s.commit_in(&session, "p", "UPDATE orders SET id = 3 WHERE id = 2");
    s.commit_in(&session, "q", "SELECT double()");
    s.commit_in(&session, "r", "DELETE FROM orders WHERE id = 1");
    assert_eq!(
        s.rows("SELECT DISTINCT role FROM prov_transactions"),
        [clerk]
    );
    s.assert_exact();
}

#[test]
fn only_the_owner_tracks_untracks_and_forgets() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT 1 AS v");
    let owner = User::new(&db, "ALTER TABLE t OWNER TO $user");
    let member = User::new(&db, &format!("GRANT {} TO $user", owner.name));
    let other = User::new(
        &db,
        "GRANT ALL ON t TO $user; GRANT pg_write_all_data TO $user",
    );
    for manager in [&owner, &member] {
        other.fails("SELECT prov_track('t')", "42501");
        manager.run("SELECT prov_track('t')");
        other.labelled("p", "UPDATE t SET v = v + 1");
        for call in ["prov_untrack('t')", "prov_forget('t', now())"] {
            other.fails(&format!("SELECT {call}"), "42501");
        }
        manager.run("SELECT prov_undo(prov_without('p')); ALTER TABLE t RENAME v TO w; ALTER TABLE t RENAME w TO v");
        manager.assert_consistent("t");
        manager.run("SELECT prov_forget('t', now()); SELECT prov_untrack('t')");
    }
    assert_eq!(db.value("TABLE t"), "1");
}

#[test]
fn an_owner_manages_partitions_and_the_rights_pass_to_the_next_owner() {
    let db = Db::new();
    let first = User::new(&db, "GRANT CREATE ON SCHEMA public TO $user");
    first.run(
        "CREATE TABLE t (v int) PARTITION BY LIST (v); SELECT prov_track('t');
         CREATE TABLE part PARTITION OF t DEFAULT",
    );
    first.labelled("p", "INSERT INTO part VALUES (1); UPDATE part SET v = 2");
    let second = User::new(&db, &format!("REASSIGN OWNED BY {} TO $user", first.name));
    first.fails("SELECT prov_untrack('t')", "42501");
    first.fails("SELECT prov_what_if(NULL::t, '{}')", "42501");
    db.run(&format!("DROP OWNED BY {0}; DROP ROLE {0}", first.name));
    assert_eq!(
        second.rows("SELECT role FROM prov_transactions"),
        [first.name]
    );
    second.assert_consistent("t");
    second.run("SELECT prov_untrack('t')");
}

#[test]
fn undo_needs_the_rights_to_make_its_changes_by_hand() {
    let db = tracked();
    db.labelled(
        "q",
        "INSERT INTO t VALUES (3, 3); DELETE FROM t WHERE id = 2; UPDATE t SET note = 'x'",
    );
    let before = db.bag("TABLE t");
    let undo = "SELECT * FROM prov_undo(prov_without('q'), force => true)";
    for rights in [
        "SELECT, INSERT, UPDATE",
        "SELECT, INSERT, DELETE",
        "SELECT, UPDATE, DELETE",
        "INSERT, UPDATE, DELETE",
        "SELECT, INSERT, DELETE, UPDATE (k)",
    ] {
        User::new(&db, &format!("GRANT {rights} ON t TO $user")).fails(undo, "42501");
    }
    assert_eq!(db.bag("TABLE t"), before);
    let editor = User::new(&db, "GRANT SELECT, INSERT, UPDATE, DELETE ON t TO $user");
    assert_eq!(editor.rows(undo), ["t|1|1|1"]);
}

#[test]
fn undo_does_not_skip_a_table_that_the_caller_cannot_touch() {
    let db = tracked();
    db.run("CREATE TABLE secret AS SELECT 1 AS v; SELECT prov_track('secret')");
    db.labelled("q", "UPDATE t SET k = 5; UPDATE secret SET v = 2");
    let editor = User::new(&db, "GRANT ALL ON t TO $user");
    editor.fails(
        "SELECT prov_undo(prov_without('q'), force => true)",
        "42501",
    );
    assert_eq!(
        db.value("SELECT count(undone_by) FROM prov_transactions"),
        "0"
    );
    editor.run("SELECT prov_undo(prov_without('p'))");
}
