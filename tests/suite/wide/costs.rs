//! The WAL that a counter writes beside 200 kB, what it reads, and the memory of a what-if.

use crate::{NOISE, on_both_kinds};
use upprov_tests::{Db, Tracking};

const UPDATES: usize = 200;

const RETURNS_NEW: &str = "
    CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN NEW.at := now(); RETURN NEW; END';
    CREATE TRIGGER stamp BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION stamp()";

fn with_document(tracking: Option<Tracking>, more: &str) -> Db {
    let db = Db::new();
    db.run(&format!(
        "{NOISE} CREATE TABLE t (id int PRIMARY KEY, n int, at timestamptz, doc text);
         INSERT INTO t VALUES (1, 0, now(), noise(1, 6400)); {more}"
    ));
    if let Some(tracking) = tracking {
        db.run(&tracking.sql("t"));
    }
    db
}

/// The bytes of WAL that this session writes for each of `count` transactions, without pages that
/// a checkpoint adds. Other tests share the server.
fn wal_of(db: &Db, statement: &str, count: usize) -> f64 {
    db.run(statement);
    db.run("CREATE EXTENSION pg_walinspect");
    let (start, mut xids) = (db.value("SELECT pg_current_wal_insert_lsn()"), Vec::new());
    for _ in 0..count {
        xids.push(db.value(&format!("{statement} RETURNING xmin")));
    }
    db.run("SET synchronous_commit = on; CREATE TABLE flushed ()");
    let total = db.value(&format!(
        "SELECT sum(record_length - fpi_length)
         FROM pg_get_wal_records_info('{start}', pg_current_wal_flush_lsn())
         WHERE xid = ANY ('{{{}}}')",
        xids.join(",")
    ));
    total.parse::<f64>().unwrap() / count as f64
}

#[test]
fn a_counter_writes_at_most_four_times_the_wal() {
    let count = "UPDATE t SET n = n + 1 WHERE id = 1";
    for more in ["", RETURNS_NEW] {
        let untracked = wal_of(&with_document(None, more), count, UPDATES);
        on_both_kinds(|tracking| {
            let tracked = wal_of(&with_document(Some(tracking), more), count, UPDATES);
            println!("{tracking:?}: {tracked} bytes against {untracked}");
            assert!(tracked <= 4.0 * untracked, "{tracked} against {untracked}");
        });
    }
}

#[test]
fn a_value_that_is_written_back_is_stored_once() {
    let doc = with_document(None, "").value("SELECT doc FROM t");
    let save = format!("UPDATE t SET n = n + 1, doc = '{doc}' WHERE id = 1");
    let untracked = wal_of(&with_document(None, ""), &save, 3);
    on_both_kinds(|tracking| {
        let tracked = wal_of(&with_document(Some(tracking), ""), &save, 3);
        println!("{tracking:?}: {tracked} bytes against {untracked}");
        assert!(tracked <= 2.1 * untracked, "{tracked} against {untracked}");
    });
}

#[test]
fn no_kind_of_update_reads_the_value() {
    let reads = "SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class
                 WHERE oid = 't'::regclass";
    on_both_kinds(|tracking| {
        let db = with_document(Some(tracking), RETURNS_NEW);
        db.run("BEGIN");
        let before = db.value(reads);
        db.run(
            "UPDATE t SET n = n + 1; UPDATE t SET n = (SELECT max(n) FROM t), doc = doc;
             INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET n = t.n + 1;
             MERGE INTO t USING (VALUES (1)) v ON id = column1 WHEN MATCHED THEN UPDATE SET n = 7",
        );
        assert_eq!(db.value(reads), before);
        db.run("SELECT md5(doc) FROM t");
        assert_ne!(db.value(reads), before);
    });
}

#[test]
fn a_what_if_holds_the_value_once() {
    let peak = "SELECT substring(pg_read_file('/proc/self/status') FROM 'VmHWM:\\s*(\\d+)')";
    on_both_kinds(|tracking| {
        let db = with_document(Some(tracking), "");
        db.labelled("p", "UPDATE t SET n = 5000");
        db.run(&"UPDATE t SET n = n + 1 WHERE id = 1;".repeat(1000));
        db.run("UPDATE t SET n = n + (SELECT max(length(doc)) FROM t)");
        let kilobytes = || db.value(peak).parse::<u32>().unwrap();
        let before = kilobytes();
        let answer = "SELECT n FROM prov_what_if(NULL::t, prov_without('p'))";
        assert_eq!(db.value(answer), "205800");
        // A copy for each version would take 200 MB.
        assert!(kilobytes() - before < 50_000, "{} kB", kilobytes() - before);
    });
}
