//! An undo leaves each column's own sequence ahead of the keys that it restores.

use upprov_tests::cases::check_each;
use upprov_tests::examples::tracked;

const THREE_ROWS: &str = "INSERT INTO t (n) VALUES (1), (2), (3)";
const NEXT: &str = "INSERT INTO t (n) VALUES (0) RETURNING id";

#[test]
fn after_a_restart_the_next_key_is_the_one_that_would_have_come() {
    let identity = |options: &str| {
        format!("CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY ({options}) UNIQUE, n int)")
    };
    let owned = |kind: &str| {
        format!(
            "CREATE SEQUENCE s; CREATE TABLE t (id {kind} DEFAULT nextval('s'), n int);
             ALTER SEQUENCE s OWNED BY t.id"
        )
    };
    let cases = [
        ("CREATE TABLE t (id smallserial, n int)".into(), "4"),
        (identity("START 10 INCREMENT 5"), "25"),
        (identity("INCREMENT -2"), "-7"),
        (owned("numeric(9, 1)"), "4.0"),
        (owned("text"), "4"),
        (
            "CREATE TABLE t (id bigserial, n int) PARTITION BY LIST (n);
             CREATE TABLE rest PARTITION OF t DEFAULT"
                .into(),
            "4",
        ),
    ];
    check_each(&cases, |(table, next)| {
        let db = tracked(&format!("{table}; {THREE_ROWS}"), &["t"]);
        db.labelled("p", "TRUNCATE t RESTART IDENTITY");
        db.undo_as("u", &["p"]);
        assert_eq!(db.value(NEXT), *next);
    });
}

#[test]
fn a_sequence_never_moves_back_nor_in_a_dry_run() {
    let db = tracked(
        &format!("CREATE TABLE t (id serial, n int); {THREE_ROWS}"),
        &["t"],
    );
    db.labelled("p", "DELETE FROM t");
    db.run("SELECT setval('t_id_seq', 1); SELECT prov_undo(prov_without('p'), dry_run => true)");
    assert_eq!(db.value("SELECT nextval('t_id_seq')"), "2");
    db.run("SELECT setval('t_id_seq', 50)");
    db.undo_as("u", &["p"]);
    assert_eq!(db.value(NEXT), "51");
}

#[test]
fn the_sessions_own_values_stay_and_it_needs_no_right_to_the_sequence() {
    let db = tracked(
        &format!("CREATE TABLE t (id serial, n int); {THREE_ROWS}"),
        &["t"],
    );
    db.labelled("p", "TRUNCATE t RESTART IDENTITY");
    let clerk = db.role("clerk");
    db.run(&format!(
        "GRANT ALL ON t TO {clerk}; SELECT nextval('t_id_seq'); SET ROLE {clerk}"
    ));
    db.undo_as("u", &["p"]);
    db.run("RESET ROLE");
    assert_eq!(db.value("SELECT lastval(), currval('t_id_seq')"), "1|1");
    assert_eq!(db.value(NEXT), "4");
}

#[test]
fn cached_values_and_the_end_of_the_range_give_no_key_twice() {
    let restarted = |options: &str| {
        let table =
            format!("CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY ({options}), n int)");
        let db = tracked(&format!("{table}; {THREE_ROWS}"), &["t"]);
        db.labelled("p", "TRUNCATE t RESTART IDENTITY");
        db.run("SELECT nextval('t_id_seq')");
        db.undo_as("u", &["p"]);
        db
    };
    assert_eq!(restarted("CACHE 10").value(NEXT), "11");
    restarted("MAXVALUE 3").fails(NEXT, "2200H");
}

#[test]
fn a_view_that_takes_a_sequences_name_meanwhile_is_not_read() {
    let db = upprov_tests::Db::new();
    db.run("CREATE TABLE t (id serial); INSERT INTO t VALUES (5); SELECT prov_track('t')");
    db.labelled("p", "DELETE FROM t");
    let (renamer, repairer) = (db.connect(), db.connect());
    renamer.run(
        "BEGIN; ALTER SEQUENCE t_id_seq RENAME TO moved;
         CREATE VIEW t_id_seq AS SELECT 100::int8 AS last_value, true AS is_called",
    );
    let waiting = format!(
        "SELECT pg_blocking_pids({}) <> '{{}}'",
        repairer.backend_pid()
    );
    let undo = std::thread::spawn(move || repairer.undo_as("u", &["p"]));
    db.wait_for(&waiting);
    renamer.run("COMMIT");
    undo.join().unwrap();
    assert_eq!(db.rows("SELECT nextval('moved')"), ["6"]);
}
