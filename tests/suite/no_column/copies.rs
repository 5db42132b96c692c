//! Dumps and logical replication.

use upprov_tests::{Cluster, Db, assert_sound, literal, output_of};

fn shop() -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10), (2, 20);
         CREATE TABLE bag (v int); INSERT INTO bag VALUES (1), (1), (2);
         SELECT prov_track_schema('public')",
    );
    db.run("UPDATE t SET id = 3 WHERE id = 2");
    db.run("SELECT prov_forget('t', clock_timestamp())");
    db.labelled(
        "bad",
        "UPDATE t SET v = 0; UPDATE bag SET v = 1 WHERE v = 2",
    );
    db
}

fn restored(db: &Db, options: &[&str]) -> Db {
    let copy = Db::bare("");
    let file = db.cluster().directory().join(copy.name());
    output_of(db.command("pg_dump").args(options).arg("--file").arg(&file));
    output_of(
        copy.command("psql")
            .args(["--set=ON_ERROR_STOP=1", "--file"])
            .arg(&file),
    );
    copy
}

#[test]
fn a_dump_keeps_names_and_answers() {
    let db = shop();
    let copy = restored(&db, &[]);
    let names = "SELECT id, t.prov FROM t";
    assert_eq!(copy.bag(names), db.bag(names));
    copy.run("UPDATE t SET v = v + 1; UPDATE bag SET v = v + 10; CREATE TABLE later (id int)");
    copy.undo_as("undo", &["bad"]);
    assert_eq!(copy.live("t"), ["1|11", "3|21"]);
    assert_eq!(copy.live("bag"), ["11", "11", "12"]);
    assert_eq!(copy.value("SELECT count(*) FROM prov_tables"), "3");
    assert_sound(&copy);
}

#[test]
fn a_table_that_comes_without_history_starts_one() {
    let copy = restored(&shop(), &["--exclude-table-data=upprov.*"]);
    copy.connect().labelled("new", "UPDATE t SET v = 5");
    assert_eq!(copy.what_if("t", &["new"]), ["1|0", "3|0"]);
    assert_sound(&copy);
}

#[test]
fn a_subscriber_needs_no_key() {
    let cluster = Cluster::options().setting("wal_level", "logical").start();
    let [publisher, subscriber] = ["publisher", "subscriber"].map(|name| {
        let session = cluster.create_database(name);
        session.run(
            "CREATE EXTENSION IF NOT EXISTS upprov; CREATE TABLE t (v int);
             ALTER TABLE t REPLICA IDENTITY FULL; SELECT prov_track('t', false)",
        );
        session
    });
    publisher.run("INSERT INTO t VALUES (1), (1); CREATE PUBLICATION changes FOR TABLE t");
    publisher.run("SELECT pg_create_logical_replication_slot('changes', 'pgoutput')");
    subscriber.run(&format!(
        "CREATE SUBSCRIPTION changes CONNECTION {} PUBLICATION changes WITH (create_slot = false)",
        literal(&cluster.conninfo("publisher"))
    ));
    subscriber.wait_for("SELECT sum(v) = 2 FROM t");
    publisher.labelled("bad", "UPDATE t SET v = 5");
    subscriber.wait_for("SELECT sum(v) = 10 FROM t");
    let moment = subscriber.now();
    publisher.undo_as("undo", &["bad"]);
    subscriber.wait_for("SELECT sum(v) = 2 FROM t");
    let then = format!("SELECT v FROM prov_as_of(NULL::t, '{moment}')");
    assert_eq!(subscriber.rows(&then), ["5", "5"]);
    assert_sound(&subscriber);
}
