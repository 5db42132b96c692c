//! A prepared transaction counts only once it is committed, also after a crash.

use crate::{ACCOUNTS, WRITES};
use upprov_tests::examples::tracked;
use upprov_tests::{Cluster, Scenario, Session, unique_name};

fn prepare(session: &Session, label: &str, sql: &str) -> String {
    let id = unique_name("prepared");
    session.run(&format!(
        "BEGIN; SET LOCAL upprov.label = '{label}'; {sql}; PREPARE TRANSACTION '{id}'"
    ));
    id
}

#[test]
fn a_prepared_transaction_counts_once_another_session_commits_it() {
    let db = tracked(ACCOUNTS, &["t"]);
    db.labelled("p", "UPDATE t SET v = 0");
    let id = prepare(&db, "q", "UPDATE t SET v = v + 1 WHERE id = 1");
    db.fails("SELECT prov_what_if(NULL::t, prov_without('q'))", "42704");
    db.labelled("r", "UPDATE t SET v = v + 2 WHERE id = 2");
    assert_eq!(db.what_if("t", &["p"]), ["1|10", "2|22", "3|30"]);
    db.assert_consistent("t");

    db.connect().run(&format!("COMMIT PREPARED '{id}'"));
    db.labelled("s", "UPDATE t SET v = v * 2 WHERE id = 1");
    assert_eq!(db.what_if("t", &["p"]), ["1|22", "2|22", "3|30"]);
    assert_eq!(db.what_if("t", &["q"]), ["1|0", "2|2", "3|0"]);
    assert_eq!(
        db.value("SELECT count(committed_at) FROM prov_transactions"),
        "4"
    );
    db.assert_consistent("t");
}

#[test]
fn a_prepared_transaction_that_is_rolled_back_leaves_no_stale_state() {
    let s = Scenario::new(ACCOUNTS, &["t"]);
    s.commit("p", "UPDATE t SET v = 77 WHERE id = 1");
    for write in &WRITES[..5] {
        let id = prepare(&s, "lost", write);
        s.connect().run(&format!("ROLLBACK PREPARED '{id}'"));
        s.commit("q", write);
    }
    assert_eq!(
        s.bag("SELECT DISTINCT name FROM prov_transactions"),
        ["p", "q"]
    );
    s.assert_exact();
}

#[test]
fn prepared_transactions_survive_a_crash() {
    let cluster = Cluster::options().start();
    let db = cluster.create_database("bank");
    db.run(&format!("{ACCOUNTS} SELECT prov_track('t')"));
    db.labelled("p", "UPDATE t SET v = 0");
    let kept = prepare(
        &db,
        "q",
        "UPDATE t SET v = v + 1 WHERE id = 1; INSERT INTO t VALUES (4, 4)",
    );
    let lost = prepare(&db, "r", "DELETE FROM t WHERE id = 2");
    cluster.kill();
    cluster.start();

    let db = cluster.connect("bank");
    db.labelled("s", "INSERT INTO t VALUES (5, 5)");
    db.run(&format!("COMMIT PREPARED '{kept}'"));
    db.run(&format!("ROLLBACK PREPARED '{lost}'"));
    db.labelled("u", "UPDATE t SET v = v * 2");
    assert_eq!(
        db.bag("SELECT name FROM prov_transactions"),
        ["p", "q", "s", "u"]
    );
    assert_eq!(db.what_if("t", &["q"]), ["1|0", "2|0", "3|0", "5|10"]);
    assert_eq!(
        db.what_if("t", &["p", "q"]),
        ["1|20", "2|40", "3|60", "5|10"]
    );
    assert_eq!(
        db.what_if("t", &["p"]),
        ["1|22", "2|40", "3|60", "4|8", "5|10"]
    );
    db.assert_consistent("t");
}
