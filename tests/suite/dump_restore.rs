//! A dump restored into a new cluster gives the same answers, and tracking goes on.

use upprov_tests::shop::{self, Answers};
use upprov_tests::{Cluster, Db, assert_sound, output_of};

/// A cluster in which the next OIDs and transaction ids differ from the original's.
fn new_cluster() -> Cluster {
    let cluster = Cluster::options().start();
    let session = cluster.connect("postgres");
    for i in 0..25 {
        session.run(&format!("CREATE TYPE filler_{i} AS ENUM ('a', 'b', 'c')"));
    }
    session.run("CREATE DATABASE restored");
    cluster
}

fn dump_and_restore(db: &Db, cluster: &Cluster, dump: &[&str], restore: &[&str]) {
    let file = cluster.directory().join("dump");
    output_of(db.command("pg_dump").args(dump).arg("--file").arg(&file));
    let mut command = cluster.command(restore[0]);
    output_of(
        command
            .args(["--dbname", "restored"])
            .args(&restore[1..])
            .arg(&file),
    );
}

fn assert_survives(dump: &[&str], restore: &[&str]) {
    let db = Db::new();
    shop::create(&db);
    let cluster = new_cluster();
    dump_and_restore(&db, &cluster, dump, restore);

    let restored = cluster.connect("restored");
    Answers::of(&db).assert_same_in(&restored);
    shop::assert_tracking_goes_on(&restored);
}

const PSQL: [&str; 3] = ["psql", "--set=ON_ERROR_STOP=1", "--file"];

#[test]
fn the_original_is_exact() {
    let db = Db::new();
    shop::create(&db);
    shop::assert_exact(&db);
    shop::assert_tracking_goes_on(&db);
}

#[test]
fn plain() {
    assert_survives(&[], &PSQL);
}

#[test]
fn plain_with_inserts_through_the_partition_root() {
    assert_survives(&["--column-inserts", "--load-via-partition-root"], &PSQL);
}

#[test]
fn custom_in_one_transaction() {
    assert_survives(
        &["--format=custom"],
        &["pg_restore", "--single-transaction"],
    );
}

#[test]
fn parallel() {
    assert_survives(
        &["--format=directory", "--jobs=4"],
        &["pg_restore", "--jobs=4"],
    );
}

#[test]
fn into_another_encoding() {
    let db = Db::bare("ENCODING LATIN1");
    db.run("CREATE EXTENSION upprov");
    shop::create(&db);
    let cluster = new_cluster();
    dump_and_restore(&db, &cluster, &[], &PSQL);
    shop::assert_tracking_goes_on(&cluster.connect("restored"));
}

#[test]
fn with_the_extension_in_a_schema_of_its_own() {
    let db = Db::bare("");
    let use_schema = "SET search_path = public, x";
    db.run(&format!(
        "CREATE SCHEMA x; CREATE EXTENSION upprov SCHEMA x; {use_schema}"
    ));
    shop::create(&db);
    let cluster = new_cluster();
    dump_and_restore(&db, &cluster, &[], &PSQL);

    let restored = cluster.connect("restored");
    restored.run(use_schema);
    Answers::of(&db).assert_same_in(&restored);
    shop::assert_tracking_goes_on(&restored);
}

#[test]
fn over_the_same_database_with_clean() {
    let db = Db::new();
    shop::create(&db);
    let before = Answers::of(&db);
    let file = format!("{}.dump", db.name());
    db.tool("pg_dump", &["--format=custom", "--file", &file]);
    db.run("DELETE FROM orders");

    db.tool(
        "pg_restore",
        &["--clean", "--if-exists", "--dbname", db.name(), &file],
    );
    before.assert_same_in(&db);
    shop::assert_tracking_goes_on(&db);
}

#[test]
fn as_the_template_of_a_new_database() {
    let cluster = Cluster::options().start();
    let original = cluster.create_database("original");
    shop::create(&original);
    let before = Answers::of(&original);
    drop(original);

    cluster.tool("createdb", &["--template=original", "copy"]);
    let copy = cluster.connect("copy");
    before.assert_same_in(&copy);
    shop::assert_tracking_goes_on(&copy);
}

#[test]
fn owners_and_writers_keep_their_names_and_rights() {
    let db = Db::new();
    let (owner, stranger) = (db.role("owner"), db.role("stranger"));
    db.run(&format!(
        "CREATE TABLE t AS SELECT 1 AS v; ALTER TABLE t OWNER TO {owner}"
    ));
    let session = db.connect_as(&owner);
    session.run("SELECT prov_track('t', exact_only => true)");
    session.labelled("p", "UPDATE t SET v = 2");

    let cluster = new_cluster();
    cluster.tool("createuser", &[&stranger]);
    cluster.tool("createuser", &[&owner]);
    dump_and_restore(&db, &cluster, &[], &PSQL);

    let what_if = "SELECT v FROM prov_what_if(NULL::t, prov_without('p'))";
    let session = cluster.connect_as("restored", &owner);
    assert_eq!(session.value(what_if), "1");
    assert_eq!(session.value("SELECT role FROM prov_transactions"), owner);
    session.fails("INSERT INTO t (v) SELECT v FROM t", "0A000");
    cluster
        .connect_as("restored", &stranger)
        .fails(what_if, "42501");
}

#[test]
fn a_dump_taken_beside_an_open_transaction_leaves_it_out() {
    let db = Db::new();
    shop::create(&db);
    let before = Answers::of(&db);
    let writer = db.connect();
    writer.run("BEGIN; UPDATE orders SET amount = 1; INSERT INTO visits (day) VALUES (4)");

    let cluster = new_cluster();
    dump_and_restore(&db, &cluster, &[], &PSQL);
    let restored = cluster.connect("restored");
    before.assert_same_in(&restored);
    shop::assert_tracking_goes_on(&restored);
}

#[test]
fn forgotten_history_stays_forgotten() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT 1 AS v; SELECT prov_track('t')");
    db.labelled("old", "UPDATE t SET v = v + 10");
    db.run("SELECT prov_forget('t', now())");
    db.labelled("kept", "UPDATE t SET v = v * 2");

    let cluster = new_cluster();
    dump_and_restore(&db, &cluster, &[], &PSQL);
    let restored = cluster.connect("restored");
    let without = |name| format!("SELECT v FROM prov_what_if(NULL::t, prov_without('{name}'))");
    assert_eq!(restored.value(&without("kept")), "11");
    restored.fails(&without("old"), "42704");
    assert_sound(&restored);
}

/// Workers take a table's keys and triggers as soon as its own rows are in.
#[test]
fn in_each_order_that_a_parallel_restore_can_take() {
    let db = Db::new();
    shop::create(&db);
    db.run("CREATE TABLE off AS SELECT 1 AS v; SELECT prov_track('off')");
    db.run("ALTER TABLE off DISABLE TRIGGER USER");
    let (before, counts) = (Answers::of(&db), history_counts(&db));
    let file = format!("{}.dump", db.name());
    db.tool("pg_dump", &["--format=custom", "--file", &file]);
    let list = db.tool("pg_restore", &["--list", &file]);
    let (mut history, rest): (Vec<&str>, Vec<&str>) = list.lines().partition(|line| {
        line.contains("TABLE DATA upprov ") || line.contains("SEQUENCE SET upprov ")
    });
    let keys = rest.iter().position(|line| line.contains(" CONSTRAINT "));
    let (rows, keys) = rest.split_at(keys.unwrap());

    for turn in 0..=history.len() {
        history.rotate_left(1);
        let (early, late) = history.split_at(turn);
        let restored = Db::bare("");
        let order = db.cluster().directory().join(restored.name());
        std::fs::write(&order, [rows, early, keys, late].concat().join("\n")).unwrap();
        let (name, order) = (restored.name(), order.to_str().unwrap());
        db.tool("pg_restore", &["-d", name, "--use-list", order, &file]);
        assert_eq!(history_counts(&restored), counts, "{early:#?}");
        before.assert_same_in(&restored);
    }
}

fn history_counts(db: &Db) -> Vec<String> {
    let mut counts = db.internal_row_counts();
    counts.retain(|count| !count.starts_with("local_tables"));
    counts
}

#[test]
fn in_parallel_again_and_again() {
    let db = Db::new();
    for table in 0..6 {
        db.run(&format!(
            "CREATE TABLE t{table} (id int PRIMARY KEY, v int); SELECT prov_track('t{table}');
             INSERT INTO t{table} VALUES (1, 1), (2, 2); UPDATE t{table} SET v = v + 1"
        ));
    }
    let file = format!("{}.dump", db.name());
    db.tool("pg_dump", &["--format=custom", "--file", &file]);
    for _ in 0..10 {
        let restored = Db::bare("");
        db.tool("pg_restore", &["--jobs=8", "-d", restored.name(), &file]);
        assert_eq!(history_counts(&restored), history_counts(&db));
        assert_sound(&restored);
    }
}

#[test]
fn over_the_same_database_with_clean_in_other_ways() {
    let db = Db::new();
    shop::create(&db);
    let before = Answers::of(&db);
    let (script, archive) = (format!("{}.sql", db.name()), format!("{}.dump", db.name()));
    db.tool("pg_dump", &["--clean", "--file", &script]);
    db.tool("pg_dump", &["--format=custom", "--file", &archive]);
    let restores = [
        ("psql", &["--set=ON_ERROR_STOP=1", "--file", &script][..]),
        ("pg_restore", &["--clean", "-1", "-d", db.name(), &archive]),
        ("pg_restore", &["--clean", "-j4", "-d", db.name(), &archive]),
    ];
    for (program, arguments) in restores {
        db.run("DELETE FROM orders");
        db.tool(program, arguments);
        before.assert_same_in(&db);
    }
    shop::assert_tracking_goes_on(&db);
}
