//! A dump may bring a table without its history, or history without its table or rows.

use std::process::Output;
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Session, assert_sound};

const PLAIN: &str = "CREATE TABLE t (id int PRIMARY KEY, v int);";
const PARTITIONED: &str = "CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
    CREATE TABLE t_low PARTITION OF t FOR VALUES FROM (0) TO (2);
    CREATE TABLE t_high PARTITION OF t FOR VALUES FROM (2) TO (100);";
const NOT_IN_STATE: &str = "55000";

/// `t` holds 1|11 and 2|21. A dump has the rows of `z.late` after those of schema `upprov`.
fn source(table: &str) -> Db {
    let db = Db::new();
    db.run(&format!(
        "{table} INSERT INTO t VALUES (1, 10), (2, 20), (3, 30);
         CREATE SCHEMA z; CREATE TABLE z.late AS SELECT 1 AS v;
         SELECT prov_track('t'), prov_track('z.late')"
    ));
    db.labelled("both", "UPDATE t SET v = v + 1; UPDATE z.late SET v = 2");
    db.labelled("only_t", "DELETE FROM t WHERE id = 3");
    db.labelled("only_late", "UPDATE z.late SET v = v * 10");
    db
}

/// Goes on after errors, as both tools do by default.
fn try_copy(from: &Db, to: &Db, options: &[&str]) -> Output {
    let file = format!("{}.sql", to.name());
    from.tool("pg_dump", &[options, &["--file", &file]].concat());
    to.command("psql").args(["--file", &file]).output().unwrap()
}

#[track_caller]
fn copy(from: &Db, to: &Db, options: &[&str]) {
    let errors = try_copy(from, to, options).stderr;
    let errors = String::from_utf8_lossy(&errors);
    assert!(!errors.contains("ERROR"), "{errors}");
}

#[track_caller]
fn restored(from: &Db, options: &[&str]) -> Db {
    let db = Db::new();
    copy(from, &db, options);
    db
}

/// Writes are exact from the first one on, and an undo brings back the rows that were there.
#[track_caller]
fn assert_tracks_from_here(db: &Session) {
    let rows = db.live("t");
    db.labelled("first", "UPDATE t SET v = v + 5");
    db.labelled(
        "second",
        "INSERT INTO t VALUES (50, 0); UPDATE t SET v = v * 2",
    );
    db.assert_consistent("t");
    assert_eq!(
        db.statements_of("first"),
        [format!("row-local|{}", rows.len())]
    );
    db.undo_as("repair", &["first", "second"]);
    assert_eq!(db.live("t"), rows);
    assert_sound(db);
}

#[test]
fn a_table_without_history_is_tracked_from_its_first_write() {
    let dumps: [&[&str]; 5] = [
        &["--schema-only"],
        &["--table=t*"],
        &["--table=t*", "--inserts"],
        &["--exclude-schema=upprov"],
        &["--exclude-table-data=upprov.*"],
    ];
    for table in [PLAIN, PARTITIONED] {
        let source = source(table);
        check_each(&dumps, |options| {
            assert_tracks_from_here(&restored(&source, options).connect());
        });
    }
}

#[test]
fn any_write_can_be_the_first() {
    let writes = [
        ("INSERT INTO t VALUES (4, 4)", &["1|11", "2|21", "4|4"][..]),
        ("DELETE FROM t WHERE id = 1", &["2|21"]),
        ("TRUNCATE t", &[]),
        (
            "COPY t (id, v) FROM PROGRAM 'echo 4,4' CSV",
            &["1|11", "2|21", "4|4"],
        ),
        (
            "INSERT INTO t VALUES (1, 0) ON CONFLICT (id) DO UPDATE SET v = 0",
            &["1|0", "2|21"],
        ),
        (
            "WITH w AS (UPDATE t SET id = 9 WHERE id = 1 RETURNING 1) TABLE w",
            &["2|21", "9|11"],
        ),
        ("DO 'BEGIN UPDATE t SET v = 0; END'", &["1|0", "2|0"]),
        ("EXPLAIN ANALYZE UPDATE t SET v = 0", &["1|0", "2|0"]),
        (
            "PREPARE p AS UPDATE t SET v = 0; EXECUTE p",
            &["1|0", "2|0"],
        ),
        (
            "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; DELETE FROM t",
            &[],
        ),
    ];
    for table in [PLAIN, PARTITIONED] {
        let source = source(table);
        check_each(&writes, |(write, rows)| {
            let db = restored(&source, &["--table=t*"]);
            db.connect().labelled("p", write);
            assert_eq!(db.live("t"), *rows);
            assert_eq!(db.what_if("t", &["p"]), ["1|11", "2|21"]);
            assert_eq!(db.statements_of("p").len(), 1);
            db.assert_consistent("t");
        });
    }
}

#[test]
fn its_writer_needs_no_other_right() {
    let db = restored(&source(PLAIN), &["--table=t"]);
    let writer = db.role("writer");
    db.run(&format!("GRANT INSERT ON t TO {writer}"));
    db.connect_as(&writer).run("INSERT INTO t VALUES (4, 4)");
    assert_tracks_from_here(&db);
}

#[test]
fn reading_it_starts_nothing() {
    let db = restored(&source(PLAIN), &["--table=t"]);
    db.run("TABLE t; BEGIN READ ONLY; EXPLAIN DELETE FROM t; COMMIT");
    assert_eq!(db.run("TABLE prov_tables"), 0);
}

#[test]
fn a_first_write_may_be_rolled_back() {
    for table in [PLAIN, PARTITIONED] {
        let db = restored(&source(table), &["--table=t*"]);
        db.run("BEGIN; UPDATE t SET v = 0; ROLLBACK");
        db.fails("COPY t (id, v) FROM PROGRAM 'echo 1,1' CSV", "23505");
        db.run("BEGIN; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; COMMIT");
        assert_eq!(db.run("TABLE prov_tables"), 0);
        db.run("COPY t (id, v) FROM PROGRAM 'echo 4,4' CSV");
        assert_tracks_from_here(&db);
    }
}

#[test]
fn two_first_writers_start_one_history() {
    for (table, end, rows) in [
        (PLAIN, "COMMIT", ["1|111", "2|121", "4|104"].as_slice()),
        (PARTITIONED, "COMMIT", &["1|111", "2|121", "4|104"]),
        (PLAIN, "ROLLBACK", &["1|111", "2|121"]),
    ] {
        let db = restored(&source(table), &["--table=t*"]);
        let (first, second) = (db.connect(), db.connect());
        first.run("BEGIN; INSERT INTO t VALUES (4, 4)");
        let waits = format!(
            "SELECT pg_blocking_pids({}) <> '{{}}'",
            second.backend_pid()
        );
        let write = std::thread::spawn(move || second.run("UPDATE t SET v = v + 100"));
        db.wait_for(&waits);
        first.run(end);
        write.join().unwrap();
        assert_eq!(db.live("t"), rows);
        assert_eq!(db.run("TABLE prov_tables"), 1);
        assert_tracks_from_here(&db);
    }
}

#[test]
fn a_first_writer_whose_row_locks_hold_up_another_is_told_to_retry() {
    for table in [PLAIN, PARTITIONED] {
        let db = restored(&source(table), &["--table=t*"]);
        let (first, second) = (db.connect(), db.connect());
        second.run("BEGIN; SELECT FROM t WHERE id = 2 FOR UPDATE");
        let waits = format!("SELECT pg_blocking_pids({}) <> '{{}}'", first.backend_pid());
        let write = std::thread::spawn(move || first.run("UPDATE t SET v = 0 WHERE id = 1"));
        db.wait_for(&waits);
        second.fails("UPDATE t SET v = 0 WHERE id = 2", "40001");
        second.run("ROLLBACK");
        write.join().unwrap();
        assert_eq!(db.live("t"), ["1|0", "2|21"]);
        assert_tracks_from_here(&db);
    }
}

#[test]
fn rows_are_not_renumbered_beneath_a_running_query() {
    for table in [PLAIN, PARTITIONED] {
        let db = restored(&source(table), &["--table=t*"]);
        db.run(
            "CREATE FUNCTION bump(int) RETURNS void LANGUAGE plpgsql
             AS 'BEGIN UPDATE t SET v = v + 1 WHERE id = $1; END'",
        );
        let locking = "SELECT bump(id) FROM (SELECT id FROM t FOR UPDATE) s";
        let cursor = "DECLARE c CURSOR FOR SELECT id FROM t FOR UPDATE";
        for sql in [
            locking.to_owned(),
            format!("{cursor}; INSERT INTO t VALUES (4, 4)"),
            format!("{cursor}; COPY t (id, v) FROM PROGRAM 'echo 4,4' CSV"),
            format!("{cursor}; SELECT prov_track('t')"),
        ] {
            let refusal = db.fails(&sql, NOT_IN_STATE);
            assert!(refusal.hint.contains("prov_track first"), "{refusal:?}");
        }
        db.run("SELECT prov_track('t')");
        db.run(locking);
        assert_eq!(db.live("t"), ["1|12", "2|22"]);
    }
}

#[test]
fn a_role_that_may_not_write_starts_nothing() {
    let db = restored(&source(PLAIN), &["--table=t"]);
    let role = db.role("visitor");
    db.run("CREATE VIEW through AS SELECT id, v FROM t");
    let (visitor, numbered) = (db.connect_as(&role), "TABLE upprov.last_row");
    let before = db.rows(numbered);
    for write in [
        "DELETE FROM t",
        "EXPLAIN DELETE FROM t",
        "DELETE FROM through",
    ] {
        visitor.fails(write, "42501");
        assert_eq!(db.rows(numbered), before);
    }
    db.run(&format!("GRANT UPDATE (v) ON through TO {role}"));
    visitor.run("UPDATE through SET v = 0");
    assert_tracks_from_here(&db);
}

#[test]
fn notes_of_no_table_are_not_taken_for_an_unfinished_restore() {
    let source = source(PLAIN);
    source.run("CREATE TABLE parent (v int) PARTITION BY LIST (v); CREATE TABLE child (v int)");
    let late = source.connect();
    late.run("BEGIN; ALTER TABLE parent ATTACH PARTITION child DEFAULT");
    let db = restored(&source, &["--table=t"]);
    source.run("SELECT prov_untrack('t'), prov_untrack('z.late')");
    late.run("COMMIT");
    copy(&source, &db, &["--data-only", "--table=upprov.*"]);
    assert_ne!(db.run("SELECT FROM upprov.shapes WHERE table_id = 0"), 0);
    assert_tracks_from_here(&db);
}

#[test]
fn migrations_may_come_before_the_first_write() {
    let db = restored(&source(PARTITIONED), &["--schema-only"]);
    db.run("ALTER TABLE t RENAME v TO w; ALTER TABLE t RENAME w TO v");
    for number in 1..9 {
        db.run(&format!(
            "CREATE TABLE t_{number} PARTITION OF t FOR VALUES FROM ({number}00) TO ({number}99)"
        ));
    }
    db.labelled("p", "INSERT INTO t_1 VALUES (100, 1)");
    assert_eq!(db.what_if("t", &["p"]), [""; 0]);
    assert_tracks_from_here(&db);
}

#[test]
fn prov_track_starts_its_history_too() {
    let source = source(PLAIN);
    for call in ["prov_track('t')", "prov_track('t', 'id')"] {
        let db = restored(&source, &["--table=t"]);
        db.run(&format!("SELECT {call}"));
        assert_eq!(db.run("TABLE prov_tables"), 1);
        assert_tracks_from_here(&db);
    }
}

#[test]
fn rows_may_be_loaded_after_the_schema() {
    let source = source(PARTITIONED);
    for option in ["--no-owner", "--inserts", "--disable-triggers"] {
        let db = restored(&source, &["--schema-only"]);
        copy(&source, &db, &["--data-only", "--schema=public", option]);
        assert_eq!(db.live("t"), ["1|11", "2|21"]);
        assert_tracks_from_here(&db);
    }
}

#[test]
fn history_may_be_loaded_after_the_schema_with_triggers_off() {
    for table in [PLAIN, PARTITIONED] {
        let source = source(table);
        for option in ["--no-owner", "--inserts"] {
            let db = restored(&source, &["--schema-only"]);
            copy(&source, &db, &["--data-only", "--disable-triggers", option]);
            for question in [
                "TABLE prov_transactions",
                "SELECT * FROM prov_what_if(NULL::t, prov_without('both'))",
                "SELECT * FROM prov_caveats(prov_without('both'))",
                "SELECT tgrelid::regclass, tgname, tgenabled FROM pg_trigger",
            ] {
                assert_eq!(db.bag(question), source.bag(question));
            }
            assert_tracks_from_here(&db);
        }
    }
}

#[track_caller]
fn assert_history_refused(output: &Output) {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        errors.contains("ERROR:  cannot restore history"),
        "{errors}"
    );
}

#[test]
fn history_that_comes_after_recorded_rows_is_refused() {
    let source = source(PLAIN);
    for option in ["--no-owner", "--inserts"] {
        let db = restored(&source, &["--schema-only"]);
        assert_history_refused(&try_copy(&source, &db, &["--data-only", option]));
        assert_eq!(db.live("z.late"), ["20"]);
        assert_eq!(db.live("t"), ["1|11", "2|21"]);
        assert_tracks_from_here(&db);
    }
}

#[test]
fn another_history_does_not_mix_with_this_one_nor_turn_back_its_numbers() {
    let other = Db::new();
    other.run("CREATE TABLE u AS SELECT 1 AS v; SELECT prov_track('u'); UPDATE u SET v = 2");
    for options in [&[][..], &["--data-only", "--disable-triggers"]] {
        for db in [source(PLAIN), restored(&source(PLAIN), &[])] {
            let questions = "TABLE prov_transactions; SELECT last_value FROM upprov.last_row";
            let before = db.bag(questions);
            assert_history_refused(&try_copy(&other, &db, options));
            assert_eq!(db.bag(questions), before);
            assert_tracks_from_here(&db.connect());
        }
    }
}

#[test]
fn a_write_in_the_middle_of_a_restore_is_refused() {
    let source = source(PLAIN);
    for part in ["upprov.columns", "upprov.tables", "upprov.transactions"] {
        let db = restored(&source, &["--exclude-schema=upprov"]);
        copy(&source, &db, &["--data-only", "--table", part]);
        let refusal = db.fails("UPDATE t SET v = 0", NOT_IN_STATE);
        assert!(refusal.hint.contains("Wait for the restore"), "{refusal:?}");
        copy(&source, &db, &["--data-only", "-Tt", "-Nz", "-T", part]);
        assert_eq!(db.what_if("t", &["only_t"]), ["1|11", "2|21", "3|31"]);
        assert_tracks_from_here(&db);
    }
}

#[test]
fn a_table_that_is_left_out_takes_only_its_own_history() {
    let source = source(PLAIN);
    let dumps: [&[&str]; 4] = [
        &["--exclude-table=z.late"],
        &["--exclude-table=z.late", "--inserts"],
        &["--exclude-schema=z"],
        &["--table=t", "--table=upprov.*", "--data-only"],
    ];
    check_each(&dumps, |options| {
        let db = Db::new();
        if options.contains(&"--data-only") {
            copy(&source, &db, &["--table=t", "--section=pre-data"]);
            copy(&source, &db, options);
            copy(&source, &db, &["--table=t", "--section=post-data"]);
        } else {
            copy(&source, &db, options);
        }
        assert_eq!(db.rows("SELECT relation FROM prov_tables"), ["t"]);
        assert_eq!(
            db.bag("SELECT DISTINCT relation FROM prov_statements"),
            ["t"]
        );
        assert_eq!(db.what_if("t", &["both"]), ["1|10", "2|20"]);
        assert_eq!(db.caveats(&["both"]), ["incomplete|NULL|both"]);
        assert_eq!(db.undo_as("back", &["only_t"]), ["t|1|0|0"]);
        assert_tracks_from_here(&restored(&db, &[]));

        db.run("DROP TABLE t");
        assert_eq!(db.internal_row_counts(), Db::new().internal_row_counts());
    });
}

#[test]
fn history_without_its_rows_is_doubted_until_a_write_starts_it_anew() {
    for table in [PLAIN, PARTITIONED] {
        let db = restored(&source(table), &["--exclude-table-data=public.t*"]);
        assert_eq!(db.caveats(&["only_t"]), ["incomplete|t|NULL"]);
        assert_tracks_from_here(&db);
        assert!(db.warnings()[0].mentions("starts anew"));
        assert_eq!(db.what_if("z.late", &["only_late"]), ["2"]);
    }
}

#[test]
fn rows_that_were_left_out_may_follow_with_triggers_off() {
    let source = source(PLAIN);
    for option in ["--no-owner", "--inserts"] {
        let db = restored(&source, &["--exclude-table-data=t"]);
        copy(
            &source,
            &db,
            &["--data-only", "--table=t", "--disable-triggers", option],
        );
        assert_eq!(db.undo_as("back", &["only_t"]), ["t|1|0|0"]);
        assert_tracks_from_here(&db);
    }
}

#[test]
fn a_table_that_history_emptied_keeps_it() {
    let source = source(PLAIN);
    source.labelled("wipe", "DELETE FROM t");
    let db = restored(&source, &[]);
    db.run("INSERT INTO t VALUES (7, 7)");
    assert_eq!(db.what_if("t", &["wipe"]), ["1|11", "2|21", "7|7"]);
    assert_eq!(db.warnings(), []);
}
