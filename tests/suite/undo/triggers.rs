//! An undo fires the `AFTER` triggers that are `ENABLE ALWAYS`, and mutes their writes to tracked tables.

use upprov_tests::cases::check_each;
use upprov_tests::examples::{accounts, tracked, trigger};
use upprov_tests::{Db, assert_sound};

const ROW_EVENTS: &str = "AFTER INSERT OR UPDATE OR DELETE";

fn always(table: &str, name: &str, event: &str, body: &str) -> String {
    trigger(name, event, &format!("{body}; RETURN NULL"))
        + &format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {name};")
}

/// Keeps a copy of `t` that has the same keys, one row at a time.
fn mirror(db: &Db) {
    db.run("CREATE TABLE copy (LIKE t INCLUDING INDEXES); INSERT INTO copy TABLE t");
    db.run(&always(
        "t",
        "mirror",
        &format!("{ROW_EVENTS} ON t FOR EACH ROW"),
        "DELETE FROM copy WHERE id = OLD.id;
         IF TG_OP <> 'DELETE' THEN INSERT INTO copy VALUES (NEW.id, NEW.seat, NEW.n, NEW.prov); END IF",
    ));
}

#[test]
fn a_copy_with_the_same_keys_can_follow_every_event() {
    let tables = [
        "CREATE TABLE t (id int PRIMARY KEY, seat int UNIQUE, n int)",
        "CREATE TABLE t (id int PRIMARY KEY, seat int, n int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO (3);
         CREATE TABLE high (n int, seat int, id int NOT NULL); ALTER TABLE t ATTACH PARTITION high DEFAULT",
    ];
    let mistakes = [
        "UPDATE t SET n = 0; DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (9, 1, 9)",
        "UPDATE t SET seat = -seat WHERE id < 3; UPDATE t SET seat = 3 + seat WHERE id < 3",
        "UPDATE t SET id = -id, seat = -seat; UPDATE t SET id = 1 + -id % 5, seat = 1 - seat",
        "UPDATE t SET n = n",
    ];
    for table in tables {
        check_each(&mistakes, |mistake| {
            let rows = "INSERT INTO t SELECT i, i, i FROM generate_series(1, 5) i";
            let db = tracked(&format!("{table}; {rows}"), &["t"]);
            let before = db.live("t");
            db.labelled("p", mistake);
            mirror(&db);
            db.undo_as("u", &["p"]);
            assert_eq!(db.live("t"), before);
            assert_eq!(db.bag("TABLE copy"), db.bag("TABLE t"));
            assert_sound(&db);
        });
    }
}

#[test]
fn only_those_fire_that_the_same_changes_would_fire_on_a_replica() {
    let db = tracked(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int); CREATE TABLE log (what text);
         INSERT INTO t VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3), (4, 4, 4)",
        &["t"],
    );
    db.labelled(
        "p",
        "UPDATE t SET a = 0 WHERE id < 3; UPDATE t SET id = 30 WHERE id = 3; DELETE FROM t WHERE id = 4",
    );
    let log = "INSERT INTO log VALUES (concat_ws(' ', TG_NAME, TG_OP, OLD.id, NEW.id))";
    for (name, event) in [
        ("of_a", "AFTER UPDATE OF a ON t FOR EACH ROW"),
        ("of_b", "AFTER UPDATE OF b ON t FOR EACH ROW"),
        ("of_id", "AFTER UPDATE OF id ON t FOR EACH ROW"),
        ("big", "AFTER UPDATE ON t FOR EACH ROW WHEN (NEW.a = 2)"),
        ("once", "AFTER INSERT OR UPDATE OR DELETE ON t"),
        ("once_a", "AFTER UPDATE OF a ON t"),
        ("once_b", "AFTER UPDATE OF b ON t"),
        ("early", "BEFORE INSERT OR UPDATE ON t FOR EACH ROW"),
        ("earlier", "BEFORE INSERT OR UPDATE ON t"),
    ] {
        db.run(&always("t", name, event, log));
    }
    db.run(&trigger("plain", "AFTER INSERT ON t FOR EACH ROW", log));
    db.run("SELECT prov_undo(prov_without('p'), dry_run => true)");
    assert_eq!(db.bag("TABLE log"), [""; 0]);
    db.undo_as("u", &["p"]);
    assert_eq!(
        db.bag("TABLE log"),
        [
            "big UPDATE 2 2",
            "of_a UPDATE 1 1",
            "of_a UPDATE 2 2",
            "of_id UPDATE 30 3",
            "once INSERT",
            "once UPDATE",
            "once_a UPDATE",
        ]
    );
}

#[test]
fn transition_tables_hold_the_rows_of_all_partitions() {
    let db = tracked(
        "CREATE TABLE t (id int, v text) PARTITION BY LIST (id); CREATE TABLE log (what text);
         CREATE TABLE one PARTITION OF t FOR VALUES IN (1);
         CREATE TABLE rest (v text, id int); ALTER TABLE t ATTACH PARTITION rest DEFAULT;
         INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c')",
        &["t"],
    );
    db.labelled(
        "p",
        "DELETE FROM t WHERE id = 3; UPDATE t SET v = 'x'; INSERT INTO t VALUES (4, 'd')",
    );
    for (name, event, age) in [
        ("came", "INSERT", "NEW"),
        ("was", "UPDATE", "OLD"),
        ("became", "UPDATE", "NEW"),
        ("went", "DELETE", "OLD"),
    ] {
        db.run(&always(
            "t",
            name,
            &format!("AFTER {event} ON t REFERENCING {age} TABLE AS changed"),
            "INSERT INTO log SELECT TG_NAME || ' ' || string_agg(id || v, ' ' ORDER BY id) FROM changed",
        ));
    }
    db.undo_as("u", &["p"]);
    assert_eq!(
        db.rows("TABLE log"),
        ["went 4d", "became 1a 2b", "was 1x 2x", "came 3c"]
    );
}

#[test]
fn no_write_reaches_a_tracked_table_or_its_history() {
    let writes = [
        "UPDATE totals SET n = n + 1; IF NOT FOUND THEN INSERT INTO totals VALUES (1); END IF",
        "DELETE FROM totals",
        "INSERT INTO totals VALUES (5) ON CONFLICT (n) DO UPDATE SET n = 6",
        "MERGE INTO totals USING (SELECT) s ON true WHEN MATCHED THEN DELETE",
        "WITH gone AS (DELETE FROM totals RETURNING n) INSERT INTO log SELECT n FROM gone",
        "WITH kept AS (DELETE FROM scrap RETURNING n) INSERT INTO totals SELECT n FROM kept",
        "TRUNCATE totals, scrap; INSERT INTO totals VALUES (0)",
        "INSERT INTO through_view VALUES (7)",
        "INSERT INTO relay VALUES (8)",
        "PERFORM add(9)",
        "UPDATE accounts SET balance = -1",
    ];
    check_each(&writes, |write| {
        let db = accounts();
        db.run(
            "CREATE TABLE totals (n int PRIMARY KEY); INSERT INTO totals VALUES (5);
             SELECT prov_track('totals'); CREATE VIEW through_view AS SELECT n FROM totals;
             CREATE TABLE log (n int); CREATE TABLE scrap AS SELECT 1 AS n; CREATE TABLE relay (n int);
             CREATE FUNCTION add(int) RETURNS int LANGUAGE sql AS 'INSERT INTO totals VALUES ($1) RETURNING n';
             CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM add(NEW.n); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER pass AFTER INSERT ON relay INITIALLY DEFERRED
               FOR EACH ROW EXECUTE FUNCTION pass()",
        );
        db.labelled("p", "UPDATE accounts SET balance = 0 WHERE id = 1");
        let body = format!("{write}; INSERT INTO log VALUES (NEW.balance)");
        db.run(&always(
            "accounts",
            "tally",
            "AFTER UPDATE ON accounts FOR EACH ROW",
            &body,
        ));
        db.undo_as("u", &["p"]);
        assert_eq!(db.live("totals"), ["5"]);
        assert_eq!(db.live("accounts"), ["1|100", "2|200", "3|300"]);
        assert_eq!(db.rows("TABLE log"), ["100"]);
        assert_eq!(db.rows("TABLE scrap").is_empty(), write.contains("scrap"));
        let recorded = "SELECT relation FROM prov_statements WHERE transaction = 'u'";
        assert_eq!(db.rows(recorded), ["accounts"]);
        db.run("SELECT add(10)");
        assert_eq!(db.live("totals"), ["10", "5"]);
        assert_sound(&db);
    });
}

#[test]
fn a_deferred_one_fires_before_the_undo_ends() {
    let db = tracked(
        "CREATE TABLE t (n int); CREATE TABLE counts (n int); CREATE TABLE log (n int);
         INSERT INTO t VALUES (1); INSERT INTO counts VALUES (0);
         CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN UPDATE counts SET n = n + 1; INSERT INTO log VALUES (NEW.n); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON t INITIALLY DEFERRED
           FOR EACH ROW EXECUTE FUNCTION late();
         ALTER TABLE t ENABLE ALWAYS TRIGGER late",
        &["t", "counts"],
    );
    db.labelled("p", "UPDATE t SET n = 2");
    db.undo_as("u", &["p"]);
    assert_eq!(db.live("counts"), ["0"]);
    assert_eq!(db.rows("TABLE log"), ["2", "1"]);
}

#[test]
fn a_cascade_into_a_tracked_table_is_refused_if_it_finds_a_row() {
    let db = accounts();
    db.run(
        "CREATE TABLE folders (id int PRIMARY KEY); INSERT INTO folders VALUES (4), (5);
         CREATE TABLE papers (folder int REFERENCES folders ON DELETE CASCADE);
         INSERT INTO papers VALUES (5); SELECT prov_track('papers')",
    );
    let (event, body) = (
        "AFTER DELETE ON accounts FOR EACH ROW",
        "DELETE FROM folders WHERE id = OLD.id",
    );
    db.run(&always("accounts", "tidy", event, body));
    db.labelled("four", "INSERT INTO accounts VALUES (4, 0)");
    db.labelled("five", "INSERT INTO accounts VALUES (5, 0)");
    db.undo_as("u", &["four"]);
    let error = db.fails("SELECT prov_undo(prov_without('five'))", "27000");
    assert!(error.mentions("papers"), "{error:#?}");
    assert_eq!(db.rows("TABLE folders"), ["5"]);
    db.run("DELETE FROM folders");
    assert_eq!(db.live("papers"), [""; 0]);
}

#[test]
fn they_run_as_the_owner_and_a_lesser_caller_cannot_redirect_their_names() {
    let db = Db::new();
    let (owner, clerk) = (db.role("owner"), db.role("clerk"));
    db.run(&format!(
        "GRANT CREATE ON SCHEMA public TO {owner}; CREATE SCHEMA desk AUTHORIZATION {clerk}"
    ));
    let (owners, clerks) = (db.connect_as(&owner), db.connect_as(&clerk));
    owners.run(&format!(
        "CREATE TABLE t (n int); CREATE TABLE log (who name); SELECT prov_track('t');
         GRANT ALL ON t TO {clerk}"
    ));
    owners.run(&always(
        "t",
        "note",
        "AFTER DELETE ON t",
        "INSERT INTO log VALUES (current_user)",
    ));
    clerks.run(
        "GRANT ALL ON SCHEMA desk TO public; CREATE TABLE desk.log (who name);
         CREATE TEMP TABLE log (who name); SET search_path = desk, public",
    );
    for (label, caller) in [("p", &*db), ("q", &clerks)] {
        owners.labelled(label, "INSERT INTO t VALUES (1)");
        caller.undo_as("u", &[label]);
    }
    assert_eq!(db.rows("TABLE log"), [owner.as_str(); 2]);
}
