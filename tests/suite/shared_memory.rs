//! What backends share is there whatever the server has been through, and is one for all of them.

use std::fs;
use upprov_tests::{Cluster, Session, assert_sound, wait_until};

const OUT_OF_MEMORY: &str = "53200";

/// The stored position is a day ahead, so only shared memory can keep the order of commits.
fn cluster() -> Cluster {
    let cluster = Cluster::options().start();
    cluster.create_database("shop").run(
        "CREATE TABLE t AS SELECT '' AS v; SELECT prov_track('t');
         SELECT setval('upprov.last_position', last_value + 86400000000) FROM upprov.last_position",
    );
    cluster.restart();
    cluster
}

/// Commits from two sessions in turn, which must then be in history in that order.
#[track_caller]
fn assert_order_is_kept(cluster: &Cluster, round: &str) {
    let sessions: [Session; 2] = [cluster.connect("shop"), cluster.connect("shop")];
    let labels: Vec<String> = (0..6).map(|turn| format!("{round}{turn}")).collect();
    for (label, session) in labels.iter().zip(sessions.iter().cycle()) {
        session.labelled(label, &format!("UPDATE t SET v = v || '{label} '"));
    }
    let db = &sessions[0];
    assert_eq!(
        db.value(
            "SELECT string_agg(name || ' ', '' ORDER BY committed_at),
                    count(DISTINCT committed_at) = count(*) FROM prov_transactions"
        ),
        db.value("SELECT v, true FROM t")
    );
    assert_sound(db);
}

#[test]
fn writes_go_on_after_the_lock_table_has_taken_all_spare_memory() {
    let cluster = cluster();
    cluster.connect("postgres").fails(
        "SELECT count(pg_advisory_xact_lock(n)) FROM generate_series(1, 10000000) n",
        OUT_OF_MEMORY,
    );
    assert_order_is_kept(&cluster, "a");
    let later = cluster.create_database("later");
    later.run("CREATE TABLE u (n int); SELECT prov_track('u'); INSERT INTO u VALUES (1)");
    assert_sound(&later);
}

#[test]
fn the_order_of_commits_outlasts_every_kind_of_restart() {
    let cluster = cluster();
    assert_order_is_kept(&cluster, "a");
    cluster.restart();
    assert_order_is_kept(&cluster, "b");
    cluster.kill();
    cluster.start();
    assert_order_is_kept(&cluster, "c");

    // The postmaster outlives a backend's crash, and makes shared memory anew.
    let victim = cluster.connect("shop");
    let crash = format!(
        "COPY (SELECT) TO PROGRAM 'kill -KILL {}'",
        victim.backend_pid()
    );
    assert!(victim.try_run(&crash).is_err());
    wait_until("the server has recovered", || {
        let log = cluster.log();
        log.split_once("reinitializing")
            .is_some_and(|(_, since)| since.contains("ready to accept connections"))
    });
    assert_order_is_kept(&cluster, "d");
}

#[test]
fn whatever_a_crash_leaves_in_the_handle_file_does_no_harm() {
    let cluster = cluster();
    let file = cluster.data_directory().join("pg_dynshmem/upprov.1");
    for (round, leftover) in [("a", &b""[..]), ("b", b"0"), ("c", b"\xff\0")] {
        cluster.stop();
        assert!(file.exists());
        fs::write(&file, leftover).unwrap();
        cluster.start();
        assert_order_is_kept(&cluster, round);
    }
}
